//! The stages of starting a lock server: [`Bound`], then [`Ready`], then [`Active`].

use std::net::SocketAddr;
use std::sync::Arc;

use lockward_core::LockServer;
use lockward_store::Store;
use lockward_sys::Sockets;
use tracing::info;

use super::Handle;
use super::portmap::{Listing, Plan, Prepared, Service, nfs_entries};
use super::setup::Setup;
use crate::runtime::job::{Job, Running};
use crate::runtime::remote::Remote;
use crate::server_state::role::{Role, Serving};

/// The server's ports are bound. This stage may need root, so it starts no thread.
pub(super) struct Bound {
    sockets: Sockets,
    portmapper: Prepared,
}

/// The state is loaded and the port is published. Calls queue in the sockets until the server
/// starts.
pub(super) struct Ready {
    job: Job<LockServer>,
    listing: Listing,
    addresses: Vec<SocketAddr>,
    hosts: usize,
}

/// The server is answering calls.
pub(super) struct Active {
    running: Running,
    listing: Listing,
    role: Role,
}

impl Bound {
    pub(super) fn new(setup: &Setup) -> anyhow::Result<Self> {
        let plan = Plan::new(setup.options.portmap, LockServer::PROGRAMS)?;
        let sockets = match &setup.options.listen[..] {
            [] => Sockets::bind_all(setup.port()),
            addresses => Sockets::bind(addresses, setup.port()),
        }?;
        Ok(Self { portmapper: plan.bind(&sockets.addresses().collect::<Vec<_>>())?, sockets })
    }

    pub(super) fn load(self, setup: &Setup, store: impl Store) -> anyhow::Result<Ready> {
        let addresses = self.sockets.addresses().collect::<Vec<_>>();
        let mut hosts = 0;
        let job = Job::new(setup.options.runtime, self.sockets, store, |saved, seed, now| {
            hosts = saved.hosts().len();
            LockServer::new(setup.config.clone(), saved, seed, now)
        })?;
        setup.prepare(Handle(job.remote()));
        // Publish the port before the first reboot notification is sent, because a notified client
        // looks the port up immediately.
        let service = Service {
            programs: &setup.config.programs(),
            bound: &addresses,
            others: nfs_entries(&setup.options, &addresses),
            config: &setup.config,
            runtime: setup.options.runtime,
            registrations: &setup.state_dir.join("portmapper"),
        };
        let listing = self.portmapper.publish(service, setup.stop_on_failure())?;
        Ok(Ready { job, listing, addresses, hosts })
    }
}

impl Ready {
    pub(super) fn remote(&self) -> Remote<LockServer> {
        self.job.remote()
    }

    pub(super) fn start(self, setup: &Setup, role: &Role) -> anyhow::Result<Active> {
        let Self { job, listing, addresses, hosts } = self;
        let listed = addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and ");
        role.set(Some(Arc::new(Serving {
            server: job.remote(),
            addresses,
            registration: listing.registration(),
            has_gate: setup.options.gate.is_some(),
        })));
        info!("serving NLM and NSM as {:?}, over UDP and TCP, on {listed}", setup.name);
        info!("state is in {}, with {hosts} host(s) monitored", setup.store_description());
        listing.report(&setup.options);
        Ok(Active {
            running: job.start("locks", setup.stop_on_failure())?,
            listing,
            role: role.clone(),
        })
    }

    pub(super) fn abandon(self) -> anyhow::Result<()> {
        self.listing.withdraw()
    }
}

impl Active {
    /// Asks the server to stop, and does not wait. The server saves its lock table unless it has
    /// lost the lease.
    pub(super) fn begin_stop(&mut self) {
        self.role.set(None);
        self.running.request_stop();
    }

    pub(super) fn stop(mut self) -> anyhow::Result<()> {
        self.begin_stop();
        let stopped = self.running.stop();
        self.listing.withdraw().and(stopped)
    }
}
