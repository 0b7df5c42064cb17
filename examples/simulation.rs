//! Tests an embedding server's gate and its own lock owner, under crashes and lost messages.
//!
//! ```sh
//! cargo test -p lockward-examples --example simulation
//! cargo run -p lockward-examples --example simulation -- 7    # all that happens in one seed
//! ```

use std::sync::mpsc::{self, Receiver};

use lockward::Refusal;
use lockward::gate::{Inquiry, Verdict, Veto};
use lockward::local::Owner;
use lockward_testkit::{Context, Embedder, Lock, Range, Setup};

/// The server has two exports of one directory. A handle is the export's letter, a colon and the
/// file's identity.
fn gate(inquiry: &Inquiry<'_>) -> Verdict {
    match inquiry.handle {
        [b'a' | b'b', b':', identity @ ..] => Verdict::AllowAs(identity.into()),
        _ => Verdict::Refuse(Veto::StaleHandle),
    }
}

const IDENTITY: &[u8] = b"report";

fn whole_report() -> Lock {
    Lock::shared("a:report", Range::ALL)
}

/// A client of the server's other protocol, which now and then reads the report under a lock.
#[derive(Default)]
struct Reader {
    owner: Option<Owner>,
    is_holding: bool,
    request: Option<Receiver<Result<(), Refusal>>>,
}

impl Embedder for Reader {
    fn start(&mut self, context: &mut Context<'_>) {
        let mut local = context.local();
        let owner = local.add_client().owner("reader");
        // Lockward stores nothing about local owners. Without these lines, the test fails.
        if self.is_holding {
            local.start_grace();
            let reclaimed = local.reclaim(&owner, IDENTITY, Range::ALL, whole_report().mode());
            assert_eq!(reclaimed, Ok(()));
        }
        self.owner = Some(owner);
        self.request = None;
    }

    fn step(&mut self, context: &mut Context<'_>) {
        let Some(owner) = &self.owner else { return };
        let lock = whole_report();
        if let Some(request) = &self.request {
            let Ok(result) = request.try_recv() else { return };
            self.request = None;
            if result.is_ok() {
                self.is_holding = true;
                context.hold("reader", &lock);
            }
        } else if context.random(500) > 0 {
            // The reader is busy with something else.
        } else if self.is_holding {
            self.is_holding = false;
            context.release("reader", &lock);
            assert_eq!(context.local().unlock(owner, IDENTITY, lock.range()), Ok(()));
        } else {
            let (done, request) = mpsc::channel();
            self.request = Some(request);
            let done = move |result| _ = done.send(result);
            context.local().wait(owner, IDENTITY, lock.range(), lock.mode(), done);
        }
    }
}

fn setup() -> Setup {
    Setup::new().gate(gate).file(["a:report", "b:report"]).embedder(Reader::default())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let seed = std::env::args().nth(1).ok_or("usage: simulation SEED")?.parse()?;
    print!("{}", lockward_testkit::replay(seed, setup()));
    Ok(())
}

#[test]
fn two_owners_never_hold_conflicting_locks() -> Result<(), lockward_testkit::Failure> {
    let summary = lockward_testkit::simulate(0..20, setup)?;
    assert!(summary.restarts > 0);
    Ok(())
}

#[test]
fn a_lock_through_one_export_holds_through_the_other() {
    use lockward_testkit::{Reply, Scenario};

    let mut scenario = Scenario::new(Setup::new().gate(gate));
    let [alice, bob] = [scenario.add_client(), scenario.add_client()];
    assert_eq!(scenario.lock(alice, &Lock::exclusive("a:report", Range::ALL)), Reply::Granted);
    assert_eq!(scenario.lock(bob, &Lock::shared("b:report", Range::ALL)), Reply::Denied);
    assert_eq!(scenario.lock(bob, &Lock::shared("c:report", Range::ALL)), Reply::StaleHandle);
}
