//! Which of the hosts that we know a name in a reboot notice stands for.

use alloc::vec::Vec;
use core::time::Duration;

use crate::base::name::{Likeness, Name};
use crate::base::time::Time;

/// A rebooted host sends its long name and then its short one, and tries for this long.
const ECHO_LASTS: Duration = Duration::from_mins(15);

/// The notice that a host sent last.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LastNotification {
    pub(crate) state: i32,
    pub(crate) at: Time,
}

impl LastNotification {
    pub(crate) fn is_echo(self, now: Time, state: i32) -> bool {
        self.state == state && now.since(self.at) <= ECHO_LASTS
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Matched<K> {
    These(Vec<K>),
    /// It fits different hosts, of which all but one are alive.
    Ambiguous,
    Nobody,
}

/// Prefers the same name to one that differs by a domain. Each candidate comes with whether this
/// notice may be the echo of one that it has just sent under its long name.
pub(crate) fn pick<'a, K>(
    name: &[u8],
    candidates: impl Iterator<Item = (K, &'a Name, bool)>,
) -> Matched<K> {
    let (mut same, mut close, mut close_names, mut echo) =
        (Vec::new(), Vec::new(), Vec::new(), false);
    for (key, candidate, may_echo) in candidates {
        match candidate.likeness(name) {
            Some(Likeness::Same) => same.push(key),
            Some(Likeness::ButForDomain) => {
                close.push(key);
                close_names.push(candidate);
                echo |= may_echo && !name.contains(&b'.');
            }
            None => {}
        }
    }
    let alike = |pair: &[&Name]| pair[0].is_same(pair[1]);
    match (echo, same.is_empty(), close.is_empty()) {
        (true, true, _) => Matched::These(Vec::new()),
        (true, false, _) => Matched::Ambiguous,
        (false, false, _) => Matched::These(same),
        (false, true, true) => Matched::Nobody,
        (false, true, false) if close_names.windows(2).all(alike) => Matched::These(close),
        (false, true, false) => Matched::Ambiguous,
    }
}

/// Early in a boot macOS may call itself `NAME.local`, whatever domain it has later. That matches
/// the only candidate whose first label is `NAME`.
pub(crate) fn pick_mdns<'a, K>(
    name: &[u8],
    candidates: impl Iterator<Item = (K, &'a Name)>,
) -> Matched<K> {
    let stem = Name::new(name).stem();
    let domain = &name[stem.as_bytes().len()..];
    if !domain.strip_suffix(b".").unwrap_or(domain).eq_ignore_ascii_case(b".local") {
        return Matched::Nobody;
    }
    let (keys, names): (Vec<_>, Vec<_>) =
        candidates.filter(|(_, other)| other.stem() == stem).unzip();
    match names.first() {
        None => Matched::Nobody,
        Some(first) if names.iter().all(|other| other.is_same(first)) => Matched::These(keys),
        Some(_) => Matched::Ambiguous,
    }
}
