//! Runs in which a seed picks the clients' requests and the faults.

use std::time::Duration;
use std::{fmt, ops};

use lockward_core::{Mode, Range};

use crate::client::{Action, Stage};
use crate::internal::rpc::NLM;
use crate::internal::story::Disk;
use crate::scenario::TICK;
use crate::{Lock, Scenario, Setup};

/// Ten minutes, so that several grace periods of the default length fit.
const TICKS: u32 = 6000;
/// Few enough that the clients' ranges meet.
const BYTES: u64 = 4;

/// Runs ten minutes of virtual time for each seed, and stops at the first seed that fails. `setup` is
/// called anew for each seed. See the [crate's example](crate).
///
/// It is also a failure if no client is ever granted a lock, since nothing was tested then.
///
/// # Panics
///
/// Panics as [`Scenario::new`] does, and if your own code panics.
pub fn simulate(
    seeds: ops::Range<u64>,
    mut setup: impl FnMut() -> Setup,
) -> Result<Summary, Failure> {
    let mut summary = Summary::default();
    let mut last = Failure {
        seed: seeds.start,
        cause: "there are no seeds".into(),
        transcript: String::new(),
    };
    for seed in seeds {
        let judge = run(seed, setup(), &mut summary).stage.judge;
        summary.grants += judge.grants;
        let transcript = judge.transcript;
        if let Some(cause) = judge.failure {
            return Err(Failure { seed, cause, transcript });
        }
        last =
            Failure { seed, cause: "no client was granted a lock in any seed".into(), transcript };
    }
    if summary.grants > 0 { Ok(summary) } else { Err(last) }
}

/// The transcript of one seed of [`simulate`], whether or not it fails. With the same version of the
/// kit and of Lockward, a seed always gives the same run.
///
/// ```
/// use lockward_testkit::{Setup, replay};
///
/// assert!(replay(7, Setup::new()).contains("client 0 holds"));
/// ```
pub fn replay(seed: u64, setup: Setup) -> String {
    run(seed, setup, &mut Summary::default()).stage.judge.transcript
}

/// How much the seeds of a successful [`simulate`] have tested.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The locks that NLM clients were granted.
    pub grants: u64,
    /// The server's crashes and clean restarts.
    pub restarts: u64,
    /// The clients' reboots.
    pub reboots: u64,
}

/// A seed of [`simulate`] that has failed. `Debug` prints the whole transcript, so a test can return
/// this error or unwrap it.
#[derive(Clone, PartialEq, Eq)]
pub struct Failure {
    seed: u64,
    cause: String,
    transcript: String,
}

impl Failure {
    /// The seed, for [`replay`].
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// All that happened up to the failure. Read upward from the last line.
    pub fn transcript(&self) -> &str {
        &self.transcript
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {} failed: {}", self.seed, self.cause)
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{}{self}", self.transcript)
    }
}

impl std::error::Error for Failure {}

/// The chance of each fault in one tick. Each seed turns some off, so that one fault does not always
/// hide another.
struct Rates {
    crash: f64,
    restart: f64,
    reboot: f64,
    store_fault: f64,
    lost_grants: f64,
    interrupt: f64,
}

impl Rates {
    fn pick(stage: &mut Stage) -> Self {
        let mut up_to = |most: f64| if stage.chance(0.3) { 0.0 } else { most * stage.rng.f64() };
        let loss = up_to(0.25);
        let rates = Self {
            crash: up_to(0.001),
            restart: up_to(0.001),
            reboot: up_to(0.002),
            store_fault: up_to(0.003),
            lost_grants: up_to(0.005),
            interrupt: up_to(0.02),
        };
        stage.loss = loss;
        rates
    }
}

fn run(seed: u64, mut setup: Setup, summary: &mut Summary) -> Scenario {
    if setup.files.is_empty() {
        setup = setup.file(["file"]);
    }
    let mut scenario = Scenario::with_seed(setup, seed);
    let rates = Rates::pick(&mut scenario.stage);
    for _ in 0..scenario.stage.rng.usize(2..=4) {
        scenario.add_client();
    }
    // Like a mount, each client keeps to one handle of a file.
    let first_handle = scenario.stage.rng.usize(..1 << 16);
    for _ in 0..TICKS {
        let index = scenario.stage.rng.usize(..scenario.clients.len());
        inject_server_faults(&mut scenario, &rates, summary);
        inject_client_faults(&mut scenario, &rates, summary, index);
        if scenario.stage.chance(0.1) {
            act(&mut scenario, index, first_handle + index);
        }
        scenario.tick(TICK);
        if scenario.stage.judge.failure.is_some() {
            break;
        }
    }
    scenario
}

fn inject_server_faults(scenario: &mut Scenario, rates: &Rates, summary: &mut Summary) {
    let stage = &mut scenario.stage;
    if stage.world.disk_state() != Disk::Works && stage.chance(0.03) {
        stage.note("the store works again");
        stage.world.set_disk(Disk::Works);
    } else if stage.chance(rates.store_fault) {
        let hangs = stage.rng.bool();
        stage.note(if hangs { "the store hangs" } else { "the store fails" });
        stage.world.set_disk(if hangs { Disk::Hangs } else { Disk::Fails });
    }
    let down = Duration::from_millis(stage.rng.u64(..5000));
    // Most often just after a write, which is when a store is most likely to lose one.
    let weight = if stage.world.since_last_write() <= TICK { 50.0 } else { 1.0 };
    let crashes = stage.chance(weight * rates.crash);
    if !crashes && !stage.chance(rates.restart) {
        return;
    }
    summary.restarts += 1;
    // A lost lock shows only if its holder still relies on it once the grace period is over.
    for client in &mut scenario.clients {
        if !stage.judge.held_by(&client.holder).is_empty() && stage.rng.bool() {
            client.busy_until = stage.world.now() + Duration::from_secs(stage.rng.u64(..240));
        }
    }
    // No reply may outlive its server. NLM cannot tell such a reply from a current one.
    scenario.settle();
    if crashes { scenario.crash_for(down) } else { scenario.stop_for(down) }
}

fn inject_client_faults(
    scenario: &mut Scenario,
    rates: &Rates,
    summary: &mut Summary,
    index: usize,
) {
    let stage = &mut scenario.stage;
    let client = &mut scenario.clients[index];
    let is_deaf = stage.world[client.host].services.deaf.contains(&NLM);
    if is_deaf && stage.chance(0.05) {
        stage.note(format_args!("grants reach {} again", client.holder));
        stage.world[client.host].services.deaf.remove(&NLM);
    } else if !is_deaf && stage.chance(rates.lost_grants) {
        stage.note(format_args!("grants to {} are lost for a while", client.holder));
        stage.world[client.host].services.deaf.insert(NLM);
    }
    if stage.world.now() >= client.busy_until && stage.chance(rates.reboot) {
        summary.reboots += 1;
        client.reboot(stage);
    } else if !client.has_unanswered_call()
        && let Some(lock) = client.awaited_lock().cloned()
        && stage.chance(rates.interrupt)
    {
        client.begin(stage, Action::Cancel, &lock);
    }
    scenario.settle();
}

/// Has a client make a request, unless it is busy with one.
fn act(scenario: &mut Scenario, index: usize, handle_number: usize) {
    let stage = &mut scenario.stage;
    let client = &mut scenario.clients[index];
    if client.has_unanswered_call()
        || client.awaited_lock().is_some()
        || stage.world.now() < client.busy_until
    {
        return;
    }
    let Stage { judge, rng, .. } = stage;
    let held = rng.choice(judge.held_by(&client.holder)).cloned();
    let handles = &judge.files[rng.usize(..judge.files.len())];
    let offset = rng.u64(..BYTES);
    let range = Range::new(offset, rng.u64(..=BYTES - offset));
    let mode = if rng.bool() { Mode::Exclusive } else { Mode::Shared };
    let lock = Lock::new(&handles[handle_number % handles.len()], range, mode);
    match (held, rng.u8(..10)) {
        (Some(held), 0..3) => client.begin(stage, Action::Unlock, &held),
        (Some(held), 3..6) => {
            client.begin(stage, Action::Unlock, &Lock { range: Range::ALL, ..held })
        }
        (_, 6) => client.begin(stage, Action::Test, &lock),
        (_, choice) if choice % 2 == 0 => client.begin(stage, Action::Lock, &lock),
        _ => client.begin(stage, Action::Wait, &lock),
    }
    scenario.settle();
}
