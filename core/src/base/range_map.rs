//! A map from the bytes of a file to values, stored as disjoint ranges.

use alloc::collections::BTreeMap;

use super::range::Range;

/// Adjacent ranges with equal values are merged.
#[derive(Debug)]
pub(crate) struct RangeMap<T> {
    by_last_byte: BTreeMap<u64, (Range, T)>,
}

pub(crate) type RangeSet = RangeMap<()>;

impl<T> Default for RangeMap<T> {
    fn default() -> Self {
        Self { by_last_byte: BTreeMap::new() }
    }
}

impl<T: Copy + Eq> RangeMap<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_last_byte.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.by_last_byte.len()
    }

    pub(crate) fn ranges(&self) -> impl Iterator<Item = Range> {
        self.by_last_byte.values().map(|&(range, _)| range)
    }

    /// The entries that overlap `range`, in order. They may extend beyond it.
    pub(crate) fn overlapping(&self, range: Range) -> impl Iterator<Item = (Range, T)> {
        let entries = self.by_last_byte.range(range.first..).map(|(_, &entry)| entry);
        entries.take_while(move |(found, _)| found.first <= range.last)
    }

    /// The longest start of `range` whose bytes all have the same value, or all have none.
    pub(crate) fn prefix(&self, range: Range) -> (Range, Option<T>) {
        match self.overlapping(range).next() {
            None => (range, None),
            Some((next, _)) if next.first > range.first => {
                (Range { last: next.first - 1, ..range }, None)
            }
            Some((next, value)) => {
                (Range { last: next.last.min(range.last), ..range }, Some(value))
            }
        }
    }

    /// Gives every byte of `range` this value, or none.
    pub(crate) fn set(&mut self, range: Range, value: Option<T>) {
        self.remove(range);
        let Some(value) = value else { return };
        let mut merged = range;
        for (neighbour, theirs) in self.overlapping(range.widened()) {
            if theirs == value {
                merged = merged.hull(neighbour);
            }
        }
        self.remove(merged);
        self.by_last_byte.insert(merged.last, (merged, value));
    }

    pub(crate) fn remove(&mut self, range: Range) {
        loop {
            let Some((old, value)) = self.overlapping(range).next() else { return };
            self.by_last_byte.remove(&old.last);
            for rest in old.subtract(range).into_iter().flatten() {
                self.by_last_byte.insert(rest.last, (rest, value));
            }
        }
    }
}

impl RangeSet {
    pub(crate) fn insert(&mut self, range: Range) {
        self.set(range, Some(()));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The last cell stands for all bytes from there on.
    const CELLS: u64 = 8;

    fn range() -> impl Strategy<Value = Range> {
        (0..CELLS, 0..CELLS).prop_map(|(a, b)| {
            let last = if a.max(b) == CELLS - 1 { u64::MAX } else { a.max(b) };
            Range { first: a.min(b), last }
        })
    }

    proptest! {
        #[test]
        fn it_equals_an_array_and_keeps_the_fewest_ranges(
            changes in prop::collection::vec((range(), any::<Option<bool>>()), 0..20),
        ) {
            let mut map = RangeMap::default();
            let mut cells = [None; CELLS as usize];
            for (range, value) in changes {
                map.set(range, value);
                cells[range.first as usize..=range.last.min(CELLS - 1) as usize].fill(value);
            }
            let mut first = 0;
            for run in cells.chunk_by(|a, b| a == b) {
                let end = first + run.len() as u64;
                let last = if end == CELLS { u64::MAX } else { end - 1 };
                prop_assert_eq!(map.prefix(Range::new(first, 0)), (Range { first, last }, run[0]));
                first = end;
            }
        }
    }
}
