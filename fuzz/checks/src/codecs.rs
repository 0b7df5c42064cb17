//! Every decoder, reached the way that a peer or a file reaches it.

use std::net::SocketAddr;

use arbitrary::Unstructured;
use lockward_core::admin::Listing;
use lockward_core::internal::Probe;
use lockward_core::portmap::Registration;
use lockward_core::{Input, Limit, LockServer, Saved, Transport};
use lockward_testkit::internal::nlm::{Ask, GRANTED, Holder, LOCK, Status, TEST, UNLOCK, whole};
use lockward_testkit::internal::rpc::{self, Cursor, words};

use crate::harness::{Harness, config, path};

/// One message, to each machine and as the answer to each call that we make.
pub fn messages(data: &[u8]) {
    let Some((&host, message)) = data.split_first() else { return };
    let mut server = Harness::lock_server(config(), Saved::default());
    server.datagram(host, message);
    while server.commit(true) {}
    assert_eq!(server.outcomes, 1);
    server.saved();

    let mut portmapper = Harness::portmapper(config());
    portmapper.datagram(host, message);
    assert_eq!(portmapper.outcomes, 1);

    let reply_to = |xid: &[u8]| [xid, message.get(4..).unwrap_or_default()].concat();
    let mut list = Registration::list(0);
    _ = list.receive(Transport::Udp, &reply_to(&[0; 4]));
    _ = list.receive(Transport::Tcp, message);
    let mut probe = Probe::new([0; 16].into());
    let mut port = probe.find_port(path(host).peer().ip());
    _ = port.receive(Transport::Udp, &reply_to(&port.bytes(Transport::Udp)[..4]));
    for mut step in probe.steps() {
        _ = step
            .question
            .receive(Transport::Udp, &reply_to(&step.question.bytes(Transport::Udp)[..4]));
    }

    // As the answer to a grant's look-up, or to the grant.
    let (mut server, _) = hand_over(host, whole());
    if host & 4 != 0 {
        answer_look_up(&mut server);
    }
    let (path, _, call) = server.calls.pop().expect("a call");
    server.input(Input::Datagram { path, bytes: &reply_to(&call.xid.to_be_bytes()) });
}

fn answer_look_up(server: &mut Harness<LockServer>) {
    let (path, _, call) = server.calls.pop().expect("a look-up");
    let port = if call.version == 2 { words(&[1]) } else { rpc::opaque("::.0.1") };
    server.input(Input::Datagram { path, bytes: &rpc::encode_reply(call.xid, &Ok(port)) });
}

/// `ask` waits behind another owner, who then lets go. Also gives what TEST then says.
fn hand_over(host: u8, ask: Ask) -> (Harness<LockServer>, Option<Holder>) {
    let mut server = Harness::lock_server(config(), Saved::default());
    let other = Ask { svid: !ask.svid, offset: 0, length: 0, exclusive: true, ..ask.clone() };
    for call in [other.call(LOCK), ask.clone().waiting().call(LOCK), other.call(UNLOCK)] {
        server.datagram(host, &call.encode());
        while server.commit(true) {}
    }
    let tested =
        server.datagram(host, &other.call(TEST).encode()).expect("a reply").expect("results");
    let (status, holder) = other.results(TEST, &tested);
    assert_eq!(status, Status::Denied);
    (server, holder)
}

/// What goes in must come out the same: in a grant, a holder, a record and a portmapper's list.
pub fn round_trips(data: &[u8]) {
    _ = try_round_trips(&mut Unstructured::new(data));
}

fn try_round_trips(u: &mut Unstructured<'_>) -> arbitrary::Result<()> {
    let (host, version) = (u.arbitrary::<u8>()?, *u.choose(&[1, 3, 4])?);
    let [offset, length] =
        u.arbitrary::<[u64; 2]>()?.map(|size| if version == 4 { size } else { size >> 32 });
    let (svid, exclusive, program, port) =
        (u.arbitrary()?, u.arbitrary()?, u.arbitrary::<u32>()?, u.arbitrary::<u16>()?);
    let address = SocketAddr::new(u.arbitrary()?, port.max(1));
    let mut field = || u.arbitrary::<&[u8]>().map(|bytes| bytes[..bytes.len().min(1024)].to_vec());
    let (name, file, owner, cookie) = (field()?, field()?, field()?, field()?);
    let ask =
        Ask { version, name, file, owner, cookie, svid, offset, length, exclusive, ..whole() };

    let (mut server, holder) = hand_over(host, ask.clone());
    let holder = holder.expect("a denied TEST names a holder");
    assert_eq!((holder.svid, holder.exclusive, holder.range.0), (svid, exclusive, offset));
    answer_look_up(&mut server);
    let (path, _, grant) = server.calls.pop().expect("a grant");
    assert_eq!(
        (grant.procedure, Ask { cookie: ask.cookie.clone(), ..Ask::from_grant(&grant) }),
        (GRANTED, ask.clone())
    );
    let saved = server.saved();
    let hosts: Vec<_> =
        saved.hosts().map(|host| (host.name().as_bytes(), host.address())).collect();
    assert_eq!(hosts, [(&ask.name[..], path.peer().ip())]);

    let mut portmapper = Harness::portmapper(config());
    let entry = Registration::new(program | 1 << 31, version, Transport::Tcp, address);
    assert_eq!(portmapper.datagram(0, entry.set(1).bytes(Transport::Udp)), Some(Ok(words(&[1]))));
    let mut list = Registration::list(2);
    let reply = portmapper.datagram(0, list.bytes(Transport::Udp)).expect("a reply");
    let listed = list.receive(Transport::Udp, &rpc::encode_reply(2, &reply));
    assert!(listed.expect("a list").expect("all of it").contains(&entry));
    Ok(())
}

/// However a stream is cut, the replies are the same, and it is closed or not the same.
pub fn record_marking(data: &[u8]) {
    let Some((cuts, stream_bytes)) = data.split_first_chunk::<4>() else { return };
    let feed = |cuts: &[usize]| {
        let mut server =
            Harness::lock_server(config().limit(Limit::MessageBytes, 512), Saved::default());
        let (stream, mut rest) = (server.open(1, path(2)), stream_bytes);
        for &cut in cuts.iter().cycle() {
            let Some(bytes) =
                rest.split_off(..cut.min(rest.len())).filter(|bytes| !bytes.is_empty())
            else {
                break;
            };
            server.input(Input::Received { stream, bytes });
        }
        (server.replies, server.outcomes, server.streams.contains_key(&stream))
    };
    assert_eq!(feed(&[usize::MAX]), feed(&cuts.map(|cut| usize::from(cut) + 1)));
}

/// Keys and values, each after a byte with its length. What loads must also run, and what is then
/// stored must load.
pub fn stored_records(mut data: &[u8]) {
    let mut part = || data.split_off_first().and_then(|&length| data.split_off(..length.into()));
    let mut saved = Saved::default();
    while let Some((key, value)) = part().zip(part()) {
        if saved.insert(key, value).is_err() {
            return;
        }
    }
    saved.set_age(std::time::Duration::ZERO);
    let mut server = Harness::lock_server(config(), saved);
    server.come_to_rest_but_for_probes();
    while let Some(claim) =
        server.machine.admin(server.now).list(&mut Listing::new()).and_then(|mut page| page.pop())
    {
        assert_ne!(
            server.machine.local(server.now).free_file(claim.file.as_bytes()),
            Default::default()
        );
    }
    server.drain();
    server.come_to_rest();
    let state = server.datagram(2, &rpc::stat().encode()).expect("a reply").expect("results");
    assert_eq!(Cursor(&state).u32(), 0);
    assert_eq!((server.saved().hosts().len(), server.machine.stats().hosts), (0, 0));
}
