//! `lockward dlm node`: sets up a node, its arbiter and its socket, and runs them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use lockward_core::dlm::Config;
use lockward_store::claim_folder;
use lockward_store::dlm::{Arbiter, DatabaseArbiter, FileArbiter};
use lockward_tokio::dlm::{Cluster, Member};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::sleep;
use tracing::info;

use super::recovery::Recovery;
use super::sessions::{self, NodeContext};
use super::{metrics, state_dir};
use crate::args::{Runtime, dlm as args};
use crate::log;
use crate::os::{descriptors, systemd};
use crate::runtime::job::{Job, terminate_process};
use crate::runtime::remote::Remote;

pub(super) fn run(args: &args::Node) -> anyhow::Result<()> {
    log::init(args.log_format, args.log_level, args.log_level.is_some())?;
    let config = config(args)?;
    let (arbiter, place) = arbiter(args)?;
    let directory = state_dir(&args.state_dir)?;
    let _lock = claim_folder(&directory)?;
    let metrics_listener = args.metrics.map(crate::metrics::bind).transpose()?;
    descriptors::raise_limit();

    // The socket and the recovery commands run on their own event loop, so that they can never
    // delay the node.
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let recovery = Recovery::new(args, tokio.handle().clone());
    let (job, cluster) = match args.runtime {
        Runtime::Tokio => Job::on_tokio(|| lockward_tokio::dlm::join(config, arbiter, recovery))?,
        Runtime::Mio => {
            let (driver, cluster) = lockward_mio::dlm::join(config, arbiter, recovery)?;
            (driver.into(), cluster.into_async())
        }
    };
    let context = NodeContext { node: job.remote(), cluster, arbiter: place, lease: args.lease };
    let _metrics =
        metrics_listener.map(|listener| metrics::serve(listener, job.remote())).transpose()?;
    tokio.block_on(async {
        let mut stop = StopSignals::new()?;
        let (listener, _socket) = sessions::listen(&directory)?;
        info!(
            "node {} is listening on {}, and its arbiter is {}",
            args.id, args.listen, context.arbiter
        );
        let running = job.start("dlm", terminate_process)?;
        let context = Arc::new(context);
        tokio::spawn(sessions::serve(listener, context.clone()));
        let _watchdog = systemd::ready(|| ())?;
        let result = tokio::select! {
            () = stop.next() => leave(&context.cluster, args.bast_timeout, &mut stop).await,
            error = find_duplicate(&context.node) => Err(error),
        };
        running.stop().and(result)
    })
}

fn config(args: &args::Node) -> anyhow::Result<Config> {
    let mut config =
        Config::builder(args.id, args.listen).lease(args.lease).bast_timeout(args.bast_timeout);
    if let Some(interval) = args.renew_every {
        config = config.renew_every(interval);
    }
    if let Some(timeout) = args.dead_after {
        config = config.dead_after(timeout);
    }
    Ok(config.build()?)
}

/// Opens the arbiter, and returns it with a description that includes no password.
fn arbiter(args: &args::Node) -> anyhow::Result<(Box<dyn Arbiter>, String)> {
    if let Some(path) = args.arbiter.as_path() {
        return Ok((Box::new(FileArbiter::open(path)?), path.display().to_string()));
    }
    let database = args.arbiter.database(args.arbiter_password_file.as_deref())?;
    let place = format!("cluster {:?} in {database}", args.cluster);
    Ok((Box::new(DatabaseArbiter::new(&database, &args.cluster)), place))
}

/// Returns an error if another node has this node's ID and this node has never been a member.
/// Otherwise never returns.
async fn find_duplicate(node: &Remote<Member>) -> anyhow::Error {
    let look = |member: &mut Member, _| (member.node().counters().views, member.node().status());
    while let Some((0, status)) = node.call_async(look).await {
        if let Some(rival) = status.rival {
            return anyhow::anyhow!(
                "the node at {rival} has id {}; give this node a different --id",
                status.id
            );
        }
        sleep(Duration::from_millis(100)).await;
    }
    std::future::pending().await
}

/// Leaves the cluster cleanly. Gives up after `timeout`, or at a second stop signal.
async fn leave(cluster: &Cluster, timeout: Duration, stop: &mut StopSignals) -> anyhow::Result<()> {
    systemd::stopping();
    let why = tokio::select! {
        () = pin!(cluster.leave()) => return Ok(()),
        () = sleep(timeout) => {
            format!("a command, a journal replay or the arbiter took longer than {timeout:?}")
        }
        () = stop.next() => "it received a second stop signal".into(),
    };
    bail!(
        "this node did not leave the cluster cleanly, because {why}. The other nodes will treat \
         it as dead"
    )
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl StopSignals {
    fn new() -> anyhow::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
            _ = self.hangup.recv() => {}
        }
    }
}
