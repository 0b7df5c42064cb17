//! `lockward migrate`: moves a stopped server's state to another store or name.
//!
//! A migration takes three commits. The first marks the source, so that no server starts from it.
//! The second copies everything to the destination. The third records in the source that the copy
//! is complete. So at every moment one store has the whole state, and the two are never both
//! usable.

mod endpoint;

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use caps::Capability;
use lockward_core::internal::{Departure, ServiceRecord};
use lockward_core::{Change, Config, Saved, Staleness};
use lockward_store::delete_all;
use nix::unistd::geteuid;

use self::endpoint::Endpoint;
use crate::args::store::StoreArg;
use crate::args::{Flags, LogFormat, LogLevel, Migrate};
use crate::os::{host_name, privileges};
use crate::server::DEFAULT_LEASE;
use crate::state_dir::{Location, Place, StateDir, StoreChoice, default_state_dir, new_service};
use crate::{log, settings};

pub(crate) fn run(args: Migrate) -> anyhow::Result<()> {
    log::init(LogFormat::Text, Some(LogLevel::Warn), false)?;
    let Flags { state_dir, store, store_password_file, name, lease, .. } =
        settings::of_server(args.config)?;
    let path = args.state_dir.or(state_dir).map_or_else(default_state_dir, Ok)?;
    let parse = |store: Option<&StoreArg>, password_file: Option<&Path>| {
        store.map(|store| store.check(password_file.or(store_password_file.as_deref()))).transpose()
    };
    // Password and key files may be readable only by root, so read them before dropping root.
    let from_password = args.from_password_file.as_deref();
    let to_password = args.to_password_file.as_deref();
    let from = parse(args.from.as_ref(), from_password)?;
    let from_settings = parse(store.as_ref(), from_password)?;
    let to = parse(args.to.as_ref().or(store.as_ref()), to_password)?;
    become_owner_of(&path)?;

    let directory = StateDir::claim(&path, args.forget_clients)?;
    let last = directory.last_store();
    let was_embedded = match last {
        Some(last) => last.store == Place::Embedded,
        None => directory.has_embedded_store(),
    };
    let from_name = args.from_name.or(last.map(|last| last.name.clone())).or(name.clone());
    let default_source = if was_embedded { None } else { from_settings };
    let source = Location {
        store: from.or(default_source).unwrap_or_default(),
        name: from_name.map_or_else(host_name, Ok)?,
    };
    let destination = Location {
        store: to.unwrap_or_else(|| source.store.clone()),
        name: args.to_name.or(name).unwrap_or_else(|| source.name.clone()),
    };
    Config::builder(&destination.name).build()?;
    ensure!(
        !matches!(source.store, StoreChoice::Embedded) || directory.has_embedded_store(),
        "{} has no state.redb; use --from to name the database that holds the state",
        path.display()
    );

    let mut migration = Migration {
        directory,
        lease: lease.unwrap_or(DEFAULT_LEASE),
        may_forget_clients: args.forget_clients,
    };
    let report = if args.accept_copy {
        migration.accept_copy(&source)?
    } else {
        migration.run(&source, &destination)?
    };
    Ok(writeln!(io::stdout(), "{report}")?)
}

/// Switches from root to the owner of the state directory, so that the server can open the files
/// that the migration creates.
fn become_owner_of(state_dir: &Path) -> anyhow::Result<()> {
    let found =
        state_dir.metadata().with_context(|| format!("cannot read {}", state_dir.display()))?;
    if !geteuid().is_root() || found.uid() == 0 {
        return Ok(());
    }
    // systemd puts a DynamicUser's state under a directory that only root can search.
    privileges::drop_to(found.uid().into(), found.gid().into(), &[Capability::CAP_DAC_READ_SEARCH])
}

struct Migration {
    directory: StateDir,
    lease: Duration,
    may_forget_clients: bool,
}

impl Migration {
    fn accept_copy(&mut self, location: &Location) -> anyhow::Result<String> {
        let mut endpoint = Endpoint::open(&self.directory, location, self.lease)?;
        let content = endpoint.content()?;
        ensure!(content.saved != Saved::default(), "there is no state in {location}");
        if let Some(reason) = self.directory.check_staleness(location, &content)? {
            bail!("the state in {location} is not the latest: {reason}");
        }
        let was_copy = endpoint.accept_copy()?;
        match endpoint.content()?.saved.staleness() {
            None if was_copy => {
                Ok(format!("the copy in {location} is now accepted as the original"))
            }
            None => Ok(format!("the state in {location} is the original, so nothing was changed")),
            Some(Staleness::Copy) => {
                bail!("a server has already started from this copy; let it finish its grace period")
            }
            Some(reason) => bail!("the state in {location} is not the latest: {reason}"),
        }
    }

    fn run(&mut self, from: &Location, to: &Location) -> anyhow::Result<String> {
        let last = self.directory.last_store();
        let last_used_destination = last.is_some_and(|last| last.is_at(to));
        let already = format!("the state is already in {to}");
        if from.is(&to.place(), &to.name) {
            return match last {
                Some(_) if last_used_destination => Ok(already),
                Some(last) => {
                    bail!("the server last used {}; give that store with --from", last.describe())
                }
                None => {
                    bail!("the source and the destination are both {to}; give --to or --to-name")
                }
            };
        }
        let mut source = Endpoint::open(&self.directory, from, self.lease)?;
        let old = source.content()?;
        if old.saved == Saved::default() {
            ensure!(
                last_used_destination,
                "there is no state in {from}; check --from and --from-name"
            );
            return Ok(already);
        }
        let mut destination = Endpoint::open(&self.directory, to, self.lease)?;
        let found = destination.content()?.saved;
        let mut service = old.saved.service().cloned().map_or_else(new_service, Ok)?;

        let arrived = match found.service() {
            // An earlier run was interrupted after the copy, so only the third commit is left.
            Some(theirs) if theirs.id == service.id && theirs.migrations > service.migrations => {
                if let Some(departure) = &theirs.departure {
                    bail!("the state has since been migrated from {to} to {}", departure.to);
                }
                theirs.clone()
            }
            _ => {
                self.check(from, &service, to, &found)?;
                let stale = self.directory.check_staleness(from, &old)?;
                service.departure = Some(Departure { to: to.to_string(), is_finished: false });
                // After this commit, a second run could no longer detect a rollback. So the commit
                // must also store the staleness mark.
                let mut changes = vec![service.put()];
                changes.extend(stale.map(Staleness::record));
                source.commit(&changes, old.age)?;
                copy(&mut source, old.age, &mut destination, &service)?
            }
        };
        service.departure = Some(Departure { to: to.to_string(), is_finished: true });
        source.commit(&[service.put()], old.age)?;
        source.release_name()?;
        self.directory.record_location(to, &arrived)?;
        let hosts = old.saved.hosts().len();
        Ok(format!("the state, with {hosts} monitored host(s), has moved from {from} to {to}"))
    }

    /// Fails if the source has been migrated elsewhere, or the destination has clients to lose.
    fn check(
        &self,
        from: &Location,
        service: &ServiceRecord,
        to: &Location,
        found: &Saved,
    ) -> anyhow::Result<()> {
        match &service.departure {
            Some(departure) if departure.is_finished => {
                bail!(
                    "the state in {from} has been migrated to {}; migrate it from there",
                    departure.to
                )
            }
            // That destination may have all of the state, and a server may have started there.
            Some(departure) if departure.to != to.to_string() => {
                bail!(
                    "a migration from {from} to {} was interrupted; finish that migration first",
                    departure.to
                )
            }
            _ => {}
        }
        ensure!(
            !found.has_clients()
                || found.staleness() == Some(Staleness::Abandoned)
                || self.may_forget_clients,
            "{to} already has clients, which may hold locks; to replace them, give \
             --forget-clients"
        );
        Ok(())
    }
}

/// Replaces the destination's whole content in one commit, and returns its new service record.
fn copy(
    source: &mut Endpoint,
    age: Option<Duration>,
    destination: &mut Endpoint,
    service: &ServiceRecord,
) -> anyhow::Result<ServiceRecord> {
    let mut changes = delete_all(destination.store())?;
    source.store().scan(&mut |key, value| {
        changes.push(Change::Put { key: key.to_vec().into(), value: value.to_vec().into() });
        Ok(())
    })?;
    let migrations = service.migrations.saturating_add(1);
    let arrived = ServiceRecord { migrations, departure: None, ..*service };
    changes.push(arrived.put());
    destination.commit(&changes, age)?;
    Ok(arrived)
}
