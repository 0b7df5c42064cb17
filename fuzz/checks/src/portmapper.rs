//! The portmapper, fed any sequence of calls from any callers.

use arbitrary::{Arbitrary, Unstructured};
use lockward_core::portmap::Registration;
use lockward_core::{Input, Limit, StreamId, Transport};
use lockward_testkit::internal::rpc::{self, Call, NLM, PORTMAP, opaque, words};

use crate::harness::{Harness, config, path};

const MOST: usize = 20;

#[derive(Debug, Arbitrary)]
struct Step<'a> {
    host: u8,
    unix_user: Option<bool>,
    version: u8,
    procedure: u8,
    program: u8,
    program_version: u8,
    netid: u8,
    port: u16,
    address: Option<&'a [u8]>,
}

pub fn portmapper(data: &[u8]) {
    let mut mapper = Harness::portmapper(config().limit(Limit::Registrations, MOST));
    let list = |mapper: &mut Harness<_>| {
        let mut question = Registration::list(0);
        let reply = mapper.datagram(0, question.bytes(Transport::Udp)).expect("a reply");
        question
            .receive(Transport::Udp, &rpc::encode_reply(0, &reply))
            .expect("a list")
            .expect("all of it")
    };
    let (embedders, mut u) = (list(&mut mapper), Unstructured::new(data));
    let mut before = embedders.clone();
    for serial in 0..64 {
        let Some(step) = Step::arbitrary(&mut u).ok().filter(|_| !u.is_empty()) else { return };
        let (version, netid) = (u32::from(step.version % 4) + 2, usize::from(step.netid % 6));
        let names =
            words(&[NLM + u32::from(step.program % 3), u32::from(step.program_version % 5)]);
        let usual = format!("0.0.0.0.{}.{}", step.port >> 8, step.port & 255);
        let rest = match version {
            2 => words(&[[6, 17, 0][netid % 3], step.port.into()]),
            _ => {
                let netid = ["tcp", "udp", "tcp6", "udp6", "local", ""][netid];
                [opaque(netid), opaque(step.address.unwrap_or(usual.as_bytes())), opaque("")]
                    .concat()
            }
        };
        let message =
            Call::new((PORTMAP, version, u32::from(step.procedure % 13)), [names, rest].concat())
                .encode();
        if let Some(is_root) = step.unix_user {
            let stream = StreamId::accepted(serial);
            mapper.streams.insert(stream, path(0));
            mapper.input(Input::OpenedLocally { stream, uid: (!is_root).into() });
            mapper.input(Input::Received { stream, bytes: &rpc::record(&message) });
        } else if let Some(Ok(results)) =
            mapper.datagram(step.host, &message).filter(|_| step.host % 4 != 0)
        {
            assert!(24 + results.len() <= 3 * message.len(), "the reply amplifies");
        }

        let after = list(&mut mapper);
        assert!(after.len() <= MOST && embedders.iter().all(|entry| after.contains(entry)));
        assert!(
            after == before || step.unix_user.is_some() || step.host % 4 == 0,
            "changed from afar"
        );
        before = after;
    }
}
