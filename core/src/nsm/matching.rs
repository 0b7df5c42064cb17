//! Matches the `mon_name` of a reboot notification against the names of known hosts.

use alloc::vec::Vec;
use core::time::Duration;

use crate::base::name::{Name, NameMatch};
use crate::base::time::Time;

/// How long a host may repeat a notification. The `sm-notify` of nfs-utils sends its full name and
/// then its short name, with the same state number, and by default retries for 15 minutes.
const REPEAT_WINDOW: Duration = Duration::from_mins(15);

/// The state number and the arrival time of a host's latest reboot notification.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LastNotification {
    pub(crate) state: i32,
    pub(crate) at: Time,
}

impl LastNotification {
    /// Whether a notification with `state` may be a repeat of this one, for the same reboot.
    pub(crate) fn is_duplicate(self, now: Time, state: i32) -> bool {
        self.state == state && now.since(self.at) <= REPEAT_WINDOW
    }
}

/// The hosts that a reboot notification matches.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Matched<K> {
    /// The matching hosts. The list is empty for a repeat that has already been handled.
    These(Vec<K>),
    /// The name matches different hosts, and only one of them has rebooted.
    Ambiguous,
    Nobody,
}

/// Selects the candidates that `name` matches. An exact match is preferred to a name that differs
/// by a domain.
///
/// Each candidate is a key, a name, and whether this notification may repeat one that the candidate
/// has just sent under its full name (see [`LastNotification::is_duplicate`]).
pub(crate) fn pick<'a, K>(
    name: &[u8],
    candidates: impl Iterator<Item = (K, &'a Name, bool)>,
) -> Matched<K> {
    let mut exact = Vec::new();
    let mut partial = Vec::new();
    let mut partial_names = Vec::new();
    let mut may_be_repeat = false;
    for (key, candidate, has_just_notified) in candidates {
        match candidate.compare(name) {
            Some(NameMatch::Same) => exact.push(key),
            Some(NameMatch::ShortName) => {
                partial.push(key);
                partial_names.push(candidate);
                may_be_repeat |= has_just_notified && !name.contains(&b'.');
            }
            None => {}
        }
    }
    if may_be_repeat {
        // If another host has exactly this short name, either host may have sent the notification.
        return if exact.is_empty() { Matched::These(Vec::new()) } else { Matched::Ambiguous };
    }
    if !exact.is_empty() {
        Matched::These(exact)
    } else if partial.is_empty() {
        Matched::Nobody
    } else if partial_names.windows(2).all(|pair| pair[0].is_same(pair[1])) {
        Matched::These(partial)
    } else {
        Matched::Ambiguous
    }
}

/// Matches a name of the form `NAME.local` to the only candidate whose first label is `NAME`.
///
/// Early in a boot, macOS may call itself `NAME.local`, whatever domain it has later.
pub(crate) fn pick_mdns<'a, K>(
    name: &[u8],
    candidates: impl Iterator<Item = (K, &'a Name)>,
) -> Matched<K> {
    let short_name_key = Name::new(name).short_name_key();
    let domain = &name[short_name_key.as_bytes().len()..];
    if !domain.strip_suffix(b".").unwrap_or(domain).eq_ignore_ascii_case(b".local") {
        return Matched::Nobody;
    }
    let (keys, names): (Vec<_>, Vec<_>) =
        candidates.filter(|(_, other)| other.short_name_key() == short_name_key).unzip();
    match names.first() {
        None => Matched::Nobody,
        Some(first) if names.iter().all(|other| other.is_same(first)) => Matched::These(keys),
        Some(_) => Matched::Ambiguous,
    }
}
