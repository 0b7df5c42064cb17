//! The handles of both runtimes. One case serves both, as they differ only by `.await`.

macro_rules! handle_cases {
    ($module:ident, $runtime:ident, $spawn:expr $(, $await:tt)?) => {
        mod $module {
            use lockward_core::gate::Verdict;
            use lockward_core::{Config, Event, LockServer, Mode, Path, Range, Transport};
            use lockward_store::Memory;
            use lockward_tests::nlm::{self, LOCK, Status, TEST, UNLOCK, whole};
            use lockward_tests::peer::{Channel, Services, numbered, until};
            use lockward_tests::wire::encode_reply;
            use $runtime::{Driver, Handle, Sockets, Stopped};

            use crate::fixture::LOOPBACK;

            fn start(sockets: Sockets, portmapper_port: u16) -> Handle<LockServer> {
                let config = Config::builder("server").portmapper_port(portmapper_port).build().unwrap();
                let make = |saved, seed, now| LockServer::new(config, saved, seed, now);
                let driver = Driver::new(sockets, Memory::default(), make).unwrap();
                let handle = driver.handle();
                $spawn(driver);
                handle
            }

            fn serve() -> (Handle<LockServer>, Channel) {
                let sockets = Sockets::bind(&[LOOPBACK], 0).unwrap();
                let address = sockets.addresses().next().unwrap();
                (start(sockets, address.port()), Channel::open(LOOPBACK, address, Transport::Tcp))
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
            async fn a_local_wait_ends_when_a_client_unlocks() {
                let (handle, mut client) = serve();
                assert_eq!(client.ask(LOCK, whole()), Status::Granted);
                let unlocker = std::thread::spawn(move || {
                    until("the wait has begun", || {
                        (client.ask(TEST, whole().of("marker")) == Status::Denied).then_some(())
                    });
                    client.ask(UNLOCK, whole());
                    client.ask(TEST, whole())
                });
                let other = handle.clone();
                let granted = other.request(|server, now, done| {
                    let mut local = server.local(now);
                    let owner = local.add_client().owner("smb");
                    local.wait(&owner, b"file", Range::ALL, Mode::Exclusive, done);
                    local.lock(&owner, b"marker", Range::ALL, Mode::Exclusive).unwrap();
                })$(.$await)?;
                assert_eq!((granted, unlocker.join().unwrap()), (Ok(Ok(())), Status::Denied));
                handle.stop();
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
            async fn a_gate_can_answer_through_the_handle() {
                let (handle, mut client) = serve();
                let inner = handle.clone();
                let gate = move |inquiry: &lockward_core::gate::Inquiry<'_>| {
                    let ticket = inquiry.ticket;
                    inner.post(move |server, now| server.decide(now, ticket, Verdict::AllowAs(vec![1])));
                    Verdict::Later
                };
                handle.call(|server, _| server.set_gate(gate))$(.$await)?.unwrap();
                assert_eq!(client.ask(LOCK, whole().of("one handle")), Status::Granted);
                assert_eq!(client.ask(LOCK, whole().of("another").by(2)), Status::Denied);
                handle.stop();
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
            async fn with_no_sockets_of_its_own_it_answers_handed_calls_and_calls_back() {
                let client = Services::start(LOOPBACK, 0);
                let handle = start(Sockets::default(), client.port);
                let path = Path::new((LOOPBACK, 2049).into(), (LOOPBACK, 800).into());
                for (procedure, ask, status) in [
                    (LOCK, whole(), Status::Granted),
                    (LOCK, whole().by(2).waiting(), Status::Blocked),
                    (UNLOCK, whole(), Status::Granted),
                ] {
                    let call = numbered(ask.call(procedure));
                    let expected = encode_reply(call.xid, &Ok(nlm::results(&ask.cookie, status)));
                    let reply = handle.request(move |server, now, done| {
                        server.handle_call(now, path, Transport::Udp, &call.encode(), done);
                    })$(.$await)?;
                    assert_eq!(reply, Ok(Some(expected)));
                }
                until("the grant", || client.responder().grants().pop());
                handle.stop();
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
            async fn a_reader_that_is_behind_misses_events_and_stalls_nothing() {
                const CALLS: u64 = 6000;
                let (handle, mut client) = serve();
                let mut events = handle.events(|event| matches!(event, Event::Request { .. }));
                handle.call(|_, _| ())$(.$await)?.unwrap();
                (0..CALLS).for_each(|_| _ = client.ask(TEST, whole()));
                handle.stop();
                let mut kept = 0;
                while events.next()$(.$await)?.is_some() {
                    kept += 1;
                    // Only once the machine has stopped is the count final.
                    while kept == 1 && handle.call(|_, _| ())$(.$await)?.is_ok() {}
                }
                assert!(kept < CALLS && kept + events.missed() == CALLS, "{kept}");
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
            async fn stopping_ends_waits_and_later_calls() {
                let (handle, mut client) = serve();
                assert_eq!(client.ask(LOCK, whole()), Status::Granted);
                let stopper = handle.clone();
                let waited = handle.request(move |server, now, done| {
                    let mut local = server.local(now);
                    let owner = local.add_client().owner("smb");
                    local.wait(&owner, b"file", Range::ALL, Mode::Shared, done);
                    stopper.stop();
                })$(.$await)?;
                assert_eq!(waited, Err(Stopped));
                assert_eq!(handle.call(|_, _| ())$(.$await)?, Err(Stopped));
            }
        }
    };
}

handle_cases!(on_tokio, lockward_tokio, |driver: Driver<_>| tokio::spawn(driver.run()), await);
handle_cases!(on_mio, lockward_mio, |driver: Driver<_>| std::thread::spawn(|| driver.run()));
