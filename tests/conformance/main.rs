//! What every runtime must do, on real sockets. A new one adds a `Start` and a line at the end.

mod cases;
#[path = "../../examples/async-std/connection.rs"]
mod connection;
#[path = "../../examples/async-std/driver.rs"]
mod driver;
mod fairness;
mod fixture;
mod handles;
mod runtimes;

macro_rules! conformance {
    ($($runtime:ident),*; $cases:tt) => {
        $(mod $runtime {
            conformance!(@cases $runtime $cases);
        })*
    };
    (@cases $runtime:ident [$($case:ident,)*]) => {
        $(#[test]
        fn $case() {
            crate::cases::$case(crate::runtimes::$runtime);
        })*
    };
}

conformance!(on_tokio, on_mio, on_async_std; [
    both_transports_and_both_families_share_one_table,
    replies_and_grants_leave_from_the_address_that_was_called,
    a_large_datagram_is_served_and_a_larger_one_is_reported,
    a_callback_that_cannot_connect_is_tried_again,
    records_may_be_cut_and_joined,
    a_peer_that_has_finished_sending_gets_its_replies_and_then_the_end,
    a_slow_reader_is_held_back_and_loses_nothing,
    connections_past_the_limit_are_closed_until_others_end,
    each_limit_on_the_table_refuses_at_once_and_harms_no_holder,
    a_flood_starves_no_timer,
    a_hanging_or_failing_store_harms_no_holder,
    a_name_is_resolved,
    stopping_closes_everything_and_the_next_run_recovers,
]);
