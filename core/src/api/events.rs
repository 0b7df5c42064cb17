//! The events that a machine has yet to give out, and the counts of all that it has reported.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use super::counters::Counters;
use super::event::Event;
use super::stats::Stats;

#[derive(Debug)]
pub(crate) struct Events {
    queue: VecDeque<Event>,
    pub(crate) stats: Stats,
    pub(crate) counters: Box<Counters>,
}

impl Events {
    pub(crate) fn new() -> Self {
        Self {
            queue: VecDeque::new(),
            stats: Stats::default(),
            counters: Box::new(Counters::new()),
        }
    }

    pub(crate) fn report(&mut self, event: Event) {
        self.stats.count(&event);
        self.counters.count(&event);
        self.queue.push_back(event);
    }

    pub(crate) fn poll(&mut self) -> Option<Event> {
        self.queue.pop_front()
    }

    pub(crate) fn release_spare_memory(&mut self) {
        self.queue.shrink_to_fit();
    }
}
