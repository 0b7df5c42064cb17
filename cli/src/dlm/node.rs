//! `lockward dlm node`: puts a node, its arbiter and its socket together, and runs them.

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
use crate::os::descriptors::room_for_connections;
use crate::os::systemd;
use crate::runtime::job::Job;
use crate::runtime::remote::Remote;

pub(super) fn run(args: &args::Node) -> anyhow::Result<()> {
    log::init(args.log_format, args.log_level, args.log_level.is_some())?;
    let (config, (arbiter, place)) = (config(args)?, arbiter(args)?);
    let folder = state_dir(&args.folder)?;
    let (_folder, scrapers) =
        (claim_folder(&folder)?, args.metrics.map(crate::metrics::bind).transpose()?);
    room_for_connections(usize::MAX);

    // The socket and the commands have this loop, so that they can never hold up the node's.
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let recovery = Recovery::new(args, tokio.handle().clone());
    let (job, cluster) = match args.runtime {
        Runtime::Tokio => Job::on_tokio(|| lockward_tokio::dlm::join(config, arbiter, recovery))?,
        Runtime::Mio => {
            let (driver, cluster) = lockward_mio::dlm::join(config, arbiter, recovery)?;
            (driver.into(), cluster.into_async())
        }
    };
    let facts = NodeContext { node: job.remote(), cluster, arbiter: place, lease: args.lease };
    scrapers.map(|listener| metrics::serve(listener, job.remote())).transpose()?;
    tokio.block_on(async {
        let mut stop = StopSignals::new()?;
        let (listener, _socket) = sessions::listen(&folder)?;
        info!("node {} is at {}, and its arbiter is {}", args.id, args.listen, facts.arbiter);
        let (running, facts) = (job.start("dlm")?, Arc::new(facts));
        tokio::spawn(sessions::serve(listener, facts.clone()));
        systemd::ready(|| ())?;
        let result = tokio::select! {
            () = stop.next() => leave(&facts.cluster, args.bast_timeout, &mut stop).await,
            error = find_duplicate(&facts.node) => Err(error),
        };
        running.stop().and(result)
    })
}

fn config(args: &args::Node) -> anyhow::Result<Config> {
    let config =
        Config::builder(args.id, args.listen).lease(args.lease).bast_timeout(args.bast_timeout);
    let config =
        args.renew_every.into_iter().fold(config, |config, every| config.renew_every(every));
    Ok(args
        .dead_after
        .into_iter()
        .fold(config, |config, after| config.dead_after(after))
        .build()?)
}

/// With where it is, less any password.
fn arbiter(args: &args::Node) -> anyhow::Result<(Box<dyn Arbiter>, String)> {
    if let Some(path) = args.arbiter.as_path() {
        return Ok((Box::new(FileArbiter::open(path)?), path.display().to_string()));
    }
    let database = args.arbiter.database(args.arbiter_password_file.as_deref())?;
    let place = format!("cluster {:?} in {database}", args.cluster);
    Ok((Box::new(DatabaseArbiter::new(&database, &args.cluster)), place))
}

/// Ends only if the node has never been a member, and another has its id.
async fn find_duplicate(node: &Remote<Member>) -> anyhow::Error {
    let look = |member: &mut Member, _| (member.node().counters().views, member.node().status());
    while let Some((0, status)) = node.ask(look).await {
        if let Some(rival) = status.rival {
            return anyhow::anyhow!(
                "the node at {rival} has id {}; give this one another",
                status.id
            );
        }
        sleep(Duration::from_millis(100)).await;
    }
    std::future::pending().await
}

async fn leave(
    cluster: &Cluster,
    patience: Duration,
    stop: &mut StopSignals,
) -> anyhow::Result<()> {
    systemd::stopping();
    let why = tokio::select! {
        () = pin!(cluster.leave()) => return Ok(()),
        () = sleep(patience) => format!("a command, a replay or the arbiter has taken over {patience:?}"),
        () = stop.next() => "it was stopped a second time".into(),
    };
    bail!("this node has not left in order, as {why}. The others will take it for dead")
}

struct StopSignals([Signal; 3]);

impl StopSignals {
    fn new() -> anyhow::Result<Self> {
        let [a, b, c] =
            [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
        Ok(Self([a?, b?, c?]))
    }

    async fn next(&mut self) {
        let [a, b, c] = &mut self.0;
        tokio::select! {
            _ = a.recv() => {}
            _ = b.recv() => {}
            _ = c.recv() => {}
        }
    }
}
