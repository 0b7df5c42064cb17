//! The rig's network takes time, which that of the stories does not. Its clock is virtual.

use lockward_bench::rig::{ROUND_TRIP, Rig, config};
use lockward_testkit::internal::nlm::{LOCK, Status, bytes};

#[test]
fn silent_hosts_do_not_clog_the_window_of_notices() {
    let mut rig = Rig::new(config(false));
    (0..3000).for_each(|n| rig.expect(n, LOCK, &bytes(n.into(), 1), Status::Granted));
    rig.is_silent = |host| host % 10 == 0;
    let began = rig.now;
    rig.start_again();
    rig.wait_until(|rig| rig.server.counters().notices_delivered == 2700);
    assert!(rig.now.since(began) < 150 * ROUND_TRIP, "{:?}", rig.now.since(began));
}
