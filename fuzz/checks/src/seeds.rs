//! Valid inputs to start each target from.

use std::hash::{DefaultHasher, Hash, Hasher};

use lockward_core::portmap::Registration;
use lockward_core::{Saved, Transport};
use lockward_testkit::internal::nfs::getattr_results;
use lockward_testkit::internal::nlm::{self, LOCK, Status, whole};
use lockward_testkit::internal::rpc::{self, Call, PORTMAP, opaque, words};

use crate::harness::{Harness, config, path};

fn messages() -> Vec<Vec<u8>> {
    let nlm = (1..=10).chain(20..=23).map(|procedure| whole().call(procedure));
    let nsm = (2..=5).map(|procedure| rpc::monitor(procedure, "host", 0));
    let others = [
        whole().version(1).call(LOCK),
        nlm::granted_res(&whole(), Status::Granted),
        rpc::stat(),
        rpc::notify("host", 5),
        Call::new((PORTMAP, 2, 3), words(&[rpc::NLM, 4, 6, 0])),
    ];
    let entry = Registration::new(100_003, 3, Transport::Tcp, path(1).local());
    let list =
        Harness::portmapper(config()).datagram(0, Registration::list(0).bytes(Transport::Udp));
    let replies = [
        list.expect("a reply"),
        Ok(words(&[1])),
        Ok(opaque("::.0.1")),
        Ok(nlm::results(b"1", Status::Denied)),
    ];
    let calls = nlm.chain(nsm).chain(others).map(|call| call.encode());
    let ours =
        [entry.set(0), entry.unset(0)].map(|question| question.bytes(Transport::Udp).to_vec());
    calls.chain(ours).chain(replies.iter().map(|reply| rpc::encode_reply(0, reply))).collect()
}

fn records(is_durable: bool) -> Vec<u8> {
    let mut server = Harness::lock_server(config().durable_locks(is_durable), Saved::default());
    for (host, call) in [
        (1, whole().call(LOCK)),
        (2, whole().of("2").call(LOCK)),
        (2, whole().waiting().call(LOCK)),
        (2, whole().by(7).waiting().call(LOCK)),
        (1, whole().call(nlm::UNLOCK)),
        (1, nlm::share(1, 2).call(nlm::SHARE)),
        (0, rpc::monitor(rpc::SM_MON, "host", 7)),
    ] {
        server.datagram(host, &call.encode());
        while server.commit(true) {}
    }
    let parts = server.disk.into_iter().flat_map(|(key, value)| [key, value]);
    parts.flat_map(|part| [vec![part.len() as u8], part]).flatten().collect()
}

/// The targets that decode their input into steps take any bytes as valid.
fn noise(seed: u32) -> Vec<u8> {
    let word = |index: u32| {
        let mut hasher = DefaultHasher::new();
        (seed, index).hash(&mut hasher);
        hasher.finish().to_le_bytes()
    };
    (0..128).flat_map(word).collect()
}

/// The seeds of one of [`TARGETS`](crate::TARGETS).
pub fn seeds(target: &str) -> Vec<Vec<u8>> {
    let with_each =
        |prefix: &[u8], all: Vec<Vec<u8>>| all.iter().map(|one| [prefix, one].concat()).collect();
    match target {
        "messages" => {
            (0..8).flat_map(|host| -> Vec<_> { with_each(&[host], messages()) }).collect()
        }
        "record_marking" => {
            let in_two = |m: &[u8]| {
                [words(&[8]), m[..8].to_vec(), rpc::record(&m[8..]), rpc::record(m)].concat()
            };
            with_each(&[0, 2, 6, 40], messages().iter().map(|message| in_two(message)).collect())
        }
        "dlm_decoder" => with_each(&[5], (0..17).map(|kind| crate::cluster::example(kind, 2, 0).repeat(2)).collect()),
        "nfs_replies" => {
            let attributes = getattr_results(Ok(7));
            let entry = [words(&[1, 0, 7]), opaque("name"), words(&[0, 1, 1])].concat();
            let rest = [opaque("handle"), words(&[0, 1])].concat();
            let page = [&words(&[0; 4]), &entry, &attributes[4..], &words(&[1]), &rest].concat();
            let exports = [words(&[1]), opaque("/export"), words(&[1]), opaque("*"), words(&[0, 0])];
            vec![attributes, page, exports.concat(), [words(&[0]), opaque("handle")].concat()]
        }
        "stored_records" => vec![records(false), records(true)],
        "host_files" => {
            let line = format!("0100007f 000186b5 00000003 00000010 {} 192.0.2.7 server", "0f".repeat(16));
            [format!("{line}\n"), format!("{line}\r\njunk\n{line}.test")].map(Vec::from).into()
        }
        "nfs_conf" => [
            "[statd]\nport = 662 # fixed\nname = '$a' \\\n;\n[environment]\na = $b\nb = c",
            "[ lockd ]\r\ninclude = -1\r\ninclude = 2\r\n\x1cport = \"1\"\x1c[a \"b\"]\ninclude = 1",
        ]
        .map(Vec::from)
        .into(),
        _ => (0..40).map(noise).collect(),
    }
}
