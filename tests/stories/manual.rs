//! The manual says what the code does.

use lockward_core::Limit;

#[test]
fn the_default_limits_are_the_documented_ones() {
    let manual = include_str!("../../docs/limits.md").replace(',', "");
    for limit in Limit::ALL {
        let row = format!("| `{limit}` | {} |", limit.default_value());
        assert!(manual.contains(&row), "{row}");
    }
}

#[test]
fn the_guide_shows_the_code_of_the_example() {
    let (_, code) = include_str!("../../examples/nfs-server/locks.rs").split_once("\n\n").unwrap();
    assert!(include_str!("../../docs/mirroring.md").contains(code));
}
