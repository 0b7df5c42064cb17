//! The log level, kind and advice for each event of a cluster node.

use lockward_core::dlm::Event;
use tracing::Level;

use super::{Entry, Loggable};

impl Loggable for Event {
    fn entry(&self) -> Entry {
        let (level, kind) = match self {
            Event::Joined { .. } => (Level::INFO, "joined"),
            Event::Waiting { .. } => (Level::INFO, "waiting"),
            Event::Left { in_order: true, .. } => (Level::INFO, "left"),
            Event::Left { .. } => (Level::WARN, "left"),
            Event::ViewChanged { .. } => (Level::INFO, "view-changed"),
            Event::HeardAgain { .. } => (Level::INFO, "heard-again"),
            Event::Recovered { .. } => (Level::INFO, "recovered"),
            Event::Lapsed { .. } => (Level::WARN, "lapsed"),
            Event::IdTaken { .. } => (Level::WARN, "id-taken"),
            Event::Suspected { .. } => (Level::WARN, "suspected"),
            Event::Died { .. } => (Level::WARN, "died"),
            Event::BastIgnored { .. } => (Level::WARN, "bast-ignored"),
            Event::Rejected { .. } => (Level::WARN, "rejected"),
            _ => (Level::DEBUG, "detail"),
        };
        let peer = if let Event::Rejected { peer, .. } = self { Some(peer.ip()) } else { None };
        Entry { level, kind, limit: None, peer }
    }

    fn advice(&self) -> Option<String> {
        match self {
            Event::Lapsed { .. } => Some(
                "the node was paused, or could not reach the arbiter or its peers; it will rejoin"
                    .into(),
            ),
            _ => None,
        }
    }
}
