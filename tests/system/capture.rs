//! Wireshark's decoders as a second opinion on every byte that we send.

use std::net::UdpSocket;

use lockward_core::Transport;
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::*;
use lockward_tests::peer::{Channel, Services, until};
use lockward_tests::story::ip;
use lockward_tests::wire::*;

use crate::lab::{isolated, sh, spawn, try_sh};

pub(crate) struct Capture {
    tshark: Daemon,
    /// An address on the interface, whose discard port gets our markers.
    marker_host: &'static str,
}

impl Capture {
    pub(crate) fn start(interface: &str) -> Self {
        let filter = "not port 2049 and (udp or tcp)";
        let tshark = spawn(&format!("tshark -q -i {interface} -f '{filter}' -w - >capture"));
        let marker_host = if interface == "lo" { "127.0.0.1" } else { "192.0.2.12" };
        let capture = Self { tshark, marker_host };
        capture.mark("first");
        capture
    }

    /// Returns once all that was sent before is in the file.
    fn mark(&self, text: &str) {
        let (socket, marker) = (UdpSocket::bind("0.0.0.0:0").unwrap(), format!("marker-{text}"));
        until("tshark captures", || {
            socket.send_to(marker.as_bytes(), (self.marker_host, 9)).unwrap();
            try_sh(&format!("grep -qs {marker} capture"))
        });
    }

    /// Checks that nothing is malformed, and gives a line for each RPC message.
    pub(crate) fn finish(mut self) -> String {
        self.mark("last");
        self.tshark.stop();
        // Without this, a reserved source port would have its traffic taken for another protocol.
        let decode =
            "tshark -n -r capture -o tcp.try_heuristic_first:TRUE -o udp.try_heuristic_first:TRUE";
        let bad = "(_ws.malformed || (rpc && _ws.expert.severity == error))";
        assert_eq!(sh(&format!("{decode} -Y '{bad} && !(udp.dstport == 9)'")), "");
        assert_eq!(sh(&format!("{decode} -Y 'data && udp.port == 4045'")), "");
        sh(&format!("{decode} -Y rpc"))
    }
}

#[test]
fn tshark_decodes_every_procedure_in_every_version() {
    isolated(|lab| {
        let (client, capture) = (ip("127.0.0.2"), Capture::start("lo"));
        let services = Services::start(client, 111);
        let server = lab.serve("--portmap off");
        let open = |transport| Channel::open(client, "127.0.0.1:4045".parse().unwrap(), transport);

        for (version, transport) in [(1, Transport::Udp), (3, Transport::Tcp), (4, Transport::Udp)]
        {
            let mut channel = open(transport);
            let ask = |svid| whole().of([7; 32]).version(version).by(svid).waiting();
            for form in [0, MSG] {
                let grants = services.responder().grants().len();
                for (procedure, svid) in
                    [(LOCK, 1), (TEST, 2), (LOCK, 2), (CANCEL, 2), (LOCK, 2), (UNLOCK, 1)]
                {
                    channel.call(ask(svid).call(procedure + form));
                }
                until("the grant", || services.responder().grants().get(grants).cloned());
                channel.call(ask(2).call(UNLOCK + form));
            }
            for procedure in [SHARE, UNSHARE, NM_LOCK, FREE_ALL].into_iter().filter(|_| version > 1)
            {
                channel.call(ask(1).call(procedure));
            }
        }
        let monitoring = [SM_MON, SM_UNMON, SM_UNMON_ALL].map(|call| monitor(call, "127.0.0.2", 0));
        for call in monitoring.into_iter().chain([stat(), notify("client", 5)]) {
            open(Transport::Udp).call(call);
        }
        drop(server);
        lab.serve("--portmap off").await_line("was notified of our restart");

        let seen = capture.finish();
        let mut expected = vec!["V2 GETPORT Call".to_owned(), "V1 NOTIFY Call".to_owned()];
        expected.extend(
            ["STAT", "MON", "UNMON", "UNMON_ALL", "NOTIFY"].map(|p| format!("V1 {p} Reply")),
        );
        for version in [1, 3, 4] {
            for procedure in ["TEST", "LOCK", "CANCEL", "UNLOCK"] {
                expected.push(format!("V{version} {procedure} Reply"));
                expected.push(format!("V{version} {procedure}_RES Call"));
            }
            expected.extend(["GRANTED", "GRANTED_MSG"].map(|p| format!("V{version} {p} Call")));
            let late =
                ["SHARE", "UNSHARE", "NM_LOCK", "FREE_ALL"].into_iter().filter(|_| version > 1);
            expected.extend(late.map(|p| format!("V{version} {p} Reply")));
        }
        expected.retain(|line| !seen.contains(line));
        assert!(expected.is_empty(), "tshark did not see {expected:?} in\n{seen}");
    });
}
