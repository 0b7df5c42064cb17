//! How the NFS server is found, and what happens if there is none.

use lockward_core::identity::{Cause, Check, NfsServer};
use lockward_core::{Config, ConfigError};
use lockward_tests::nfs::{ERR_ACCES, GETATTR, NFS, NFS_PORT};

use super::{Site, asking};
use crate::prelude::*;

/// A lock server on a host whose portmapper has never listed an NFS server.
fn alone() -> Site {
    let mut s = Site::with(|config| config);
    s.stop_nfs();
    s.w.reconfigure(asking);
    s.w.crash();
    s.w.pass(secs(1));
    s
}

#[test]
fn with_no_setting_nobody_is_asked() {
    let mut s = Site::with(|config| config);
    let Site { a, b, nfs, .. } = s;
    s.hold(a, "one");
    s.hold(b, "two");
    assert_eq!((s.report().check, s.w[nfs].services.arrivals.len()), (Check::Off, 0));
}

#[test]
fn with_no_nfs_server_each_handle_is_its_own_file_and_the_status_says_why() {
    let mut s = alone();
    let Site { a, b, nfs, .. } = s;
    s.hold(a, "one");
    assert_eq!([s.lock(b, "one"), s.lock(b, "two")], [Denied, Granted]);
    assert_eq!(s.reported_checks(), [Check::NoServer(Cause::NotRegistered)]);
    s.w[nfs].services.ports.clear();
    s.w.pass(secs(6));
    s.hold(a, "other");
    assert_eq!(s.report().check, Check::NoServer(Cause::NoPortmapper));
}

#[test]
fn the_first_request_after_an_nfs_server_has_registered_is_checked() {
    let mut s = alone();
    let Site { a, b, nfs, .. } = s;
    s.hold(a, "one");
    s.w.pass(secs(1));
    s.w[nfs].services.ports.insert(NFS, NFS_PORT);
    assert_eq!((s.lock(b, "two"), s.report().check), (Denied, Check::Working));
}

#[test]
fn a_portmapper_that_hangs_delays_requests_only_once() {
    let mut s = alone();
    let Site { a, nfs, .. } = s;
    s.w[nfs].services.deaf.insert(PORTMAP);
    let sent = s.lock_that_waits(a, "one");
    s.w.pass(secs(10));
    assert_eq!(s.w.status(&sent), Some(Granted));
    for _ in 0..100 {
        s.w.pass(secs(1));
        s.hold(a, "other");
    }
}

#[test]
fn a_server_that_has_answered_is_waited_for_after_a_crash_until_the_setting_changes() {
    let mut s = Site::new();
    let Site { a, .. } = s;
    s.stop_nfs();
    s.w.crash();
    s.lock_that_waits(a, "one");
    s.w.pass(secs(6));
    assert_eq!(s.report().check, Check::Silent(Cause::NoConnection));

    s.w.reconfigure(|config| config);
    s.w.crash();
    s.w.reconfigure(asking);
    s.w.crash();
    s.hold(a, "one");
}

#[test]
fn the_last_port_is_used_when_the_portmapper_is_gone() {
    let mut s = Site::new();
    let Site { a, b, nfs, .. } = s;
    s.hold(a, "one");
    s.w[nfs].services.ports.remove(&PORTMAP);
    s.w.close_streams_of(nfs);
    s.w.pass(secs(1));
    assert_eq!(s.lock(b, "two"), Denied);
    s.w.restart(secs(1));
    s.w.pass(secs(1));
    assert_eq!(s.lock(b, "two"), Denied);
}

#[test]
fn calls_come_from_a_reserved_port_as_secure_exports_require() {
    let mut s = Site::new();
    let Site { a, nfs, .. } = s;
    s.hold(a, "one");
    assert!((665..1024).contains(&s.w[nfs].services.calls_to(NFS, GETATTR)[0].from.port()));
}

#[test]
fn the_address_that_clients_call_is_tried_if_loopback_is_refused_or_not_listened_on() {
    for listens_on_loopback in [true, false] {
        let mut s = Site::new();
        let Site { a, b, nfs, .. } = s;
        let outside = s.w.add_host();
        s.w[outside].address = s.w[a].server;
        s.w[outside].services = s.w[nfs].services.clone();
        s.set(&[("one", Err(ERR_ACCES)), ("two", Err(ERR_ACCES))]);
        if !listens_on_loopback {
            s.stop_nfs();
        }
        let sent = s.w.send(a, LOCK, whole().of("one"));
        s.w.pass(secs(2));
        assert_eq!((s.w.status(&sent), s.lock(b, "two")), (Some(Granted), Denied));
        assert_eq!(s.report().server, Some((ip("192.0.2.1"), NFS_PORT).into()));
        assert!(!s.reported_checks().contains(&Check::Refused));
    }
}

#[test]
fn a_refusal_at_every_address_ends_in_a_warning_and_not_in_a_hang() {
    let mut s = Site::new();
    let Site { a, .. } = s;
    s.set(&[("one", Err(ERR_ACCES))]);
    assert_eq!((s.lock(a, "one"), s.report().check), (Granted, Check::Refused));
}

#[test]
fn a_named_server_is_waited_for_and_its_name_is_looked_up_for_each_connection() {
    let named = |name: &str| NfsServer::Named(name.into(), NFS_PORT);
    let mut s = Site::with(|config| config.nfs_server(named("files")));
    let Site { a, b, nfs, .. } = s;
    assert_eq!(s.report().check, Check::Silent(Cause::UnknownName));
    s.w.names.insert("files".into(), vec![ip("192.0.2.99"), ip("127.0.0.1")]);
    s.w.pass(secs(2));
    s.hold(a, "one");

    s.w.close_streams_of(nfs);
    s.w[nfs].address.set_ip(ip("192.0.2.50"));
    s.w.names.insert("files".into(), vec![ip("192.0.2.50")]);
    s.w.pass(secs(2));
    assert_eq!(s.lock(b, "two"), Denied);
    assert_eq!(s.w[nfs].services.lookups_of(NFS).len(), 0);

    let refused = Config::builder("server").nfs_server(named("-x")).build();
    assert_eq!(refused.err(), Some(ConfigError::NfsServerName));
}

#[test]
fn a_connection_on_which_nothing_arrives_is_replaced() {
    let mut s = Site::new();
    let before = s.w.open_streams();
    s.w.pass(secs(1000));
    assert_eq!(s.w.open_streams(), before);
    s.freeze_nfs();
    s.w.pass(secs(11));
    assert_eq!(s.report().check, Check::Silent(Cause::NoReply));
    s.w.pass(secs(20));
    assert_ne!(s.w.open_streams(), before);
}

#[test]
fn a_call_on_the_connection_to_the_nfs_server_is_not_served() {
    let mut s = Site::new();
    let [stream] = s.w.open_streams()[..] else { panic!("not one connection") };
    s.w.input(Input::Received { stream, bytes: &record(&whole().call(NM_LOCK).encode()) });
    assert_eq!((s.w.is_open(stream), s.w.stats().requests), (false, 0));
}

#[test]
fn a_portmapper_that_fails_once_is_no_sign_that_there_is_no_nfs_server() {
    let mut s = alone();
    let Site { a, b, nfs, .. } = s;
    s.hold(a, "one");
    s.w.pass(secs(1));
    s.w[nfs].services.ports.insert(NFS, NFS_PORT);
    s.w[nfs].services.deaf.insert(PORTMAP);
    let sent = s.lock_that_waits(b, "two");
    s.w[nfs].services.deaf.clear();
    s.w.close_streams_of(nfs);
    s.w.pass(secs(1));
    assert_eq!(s.w.status(&sent), Some(Denied));
}
