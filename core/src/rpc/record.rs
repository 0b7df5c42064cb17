//! Record marking, which delimits RPC messages on a TCP stream (RFC 5531, section 11).
//!
//! Each message is one record, of one or more fragments. A fragment starts with a four-byte mark:
//! the top bit is set on the last fragment of a record, and the other 31 bits are the length.

use alloc::borrow::Cow;
use alloc::vec::Vec;
use core::{iter, mem};

pub(crate) const MARK_SIZE: usize = 4;
const LAST_FRAGMENT: u32 = 1 << 31;

/// Appends one message as a record of one fragment.
pub(crate) fn write(w: &mut Vec<u8>, message: impl FnOnce(&mut Vec<u8>)) {
    let start = w.len();
    w.extend_from_slice(&[0; MARK_SIZE]);
    message(w);
    let mark = LAST_FRAGMENT | (w.len() - start - MARK_SIZE) as u32;
    w[start..start + MARK_SIZE].copy_from_slice(&mark.to_be_bytes());
}

/// The record is over the limit. The stream cannot be read any further.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TooLong;

/// Reassembles messages from a stream whose bytes may arrive in pieces of any size.
#[derive(Debug, Default)]
pub(crate) struct Assembler {
    mark: u32,
    /// How many bytes of the current fragment's mark have arrived.
    mark_bytes: usize,
    /// How many bytes of the current fragment have not arrived, once its mark is complete.
    fragment_remaining: usize,
    /// The size of the current record so far, as counted against the limit.
    record_size: usize,
    message: Vec<u8>,
}

impl Assembler {
    pub(crate) fn is_between_messages(&self) -> bool {
        self.mark_bytes == 0 && self.record_size == 0
    }

    /// Consumes `input` up to the end of the next message. A message that is one fragment and lies
    /// entirely in `input` is not copied.
    pub(crate) fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        limit: usize,
    ) -> Result<Option<Cow<'a, [u8]>>, TooLong> {
        while self.read_mark(input, limit)? {
            let (piece, rest) = input.split_at(self.fragment_remaining.min(input.len()));
            *input = rest;
            self.fragment_remaining -= piece.len();
            if self.fragment_remaining > 0 {
                self.message.extend_from_slice(piece);
                break;
            }
            self.mark_bytes = 0;
            let last = self.mark & LAST_FRAGMENT != 0;
            if last {
                self.record_size = 0;
                if self.message.is_empty() {
                    return Ok(Some(piece.into()));
                }
            }
            self.message.extend_from_slice(piece);
            if last {
                return Ok(Some(mem::take(&mut self.message).into()));
            }
        }
        Ok(None)
    }

    /// The complete fragments in `input`, after any fragment that has already begun. Consumes
    /// nothing.
    pub(crate) fn peek<'a>(&self, input: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let is_mid_mark = !self.mark_bytes.is_multiple_of(MARK_SIZE);
        let mut rest = if is_mid_mark { None } else { input.get(self.fragment_remaining..) };
        iter::from_fn(move || {
            let (mark, after) = rest?.split_first_chunk()?;
            let length = u32::from_be_bytes(*mark) & !LAST_FRAGMENT;
            let (fragment, after) = after.split_at_checked(length as usize)?;
            rest = Some(after);
            Some(fragment)
        })
    }

    /// Reads as much of the current fragment's mark as `input` has. Returns whether the mark is
    /// complete.
    fn read_mark(&mut self, input: &mut &[u8], limit: usize) -> Result<bool, TooLong> {
        while self.mark_bytes < MARK_SIZE {
            let Some(&byte) = input.split_off_first() else { return Ok(false) };
            self.mark = self.mark << 8 | u32::from(byte);
            self.mark_bytes += 1;
            if self.mark_bytes == MARK_SIZE {
                self.fragment_remaining = (self.mark & !LAST_FRAGMENT) as usize;
                // Count the mark of an empty fragment that is not the last, so that a peer cannot
                // send such fragments without end.
                self.record_size +=
                    if self.mark == 0 { MARK_SIZE } else { self.fragment_remaining };
            }
        }
        if self.record_size > limit { Err(TooLong) } else { Ok(true) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::base::testing::{bytes, cases};

    #[test]
    fn peeking_gives_the_whole_fragments_past_the_one_that_has_begun() {
        let mut stream = Vec::new();
        for text in [b"one", b"two", b"six", b"ten"] {
            write(&mut stream, |w| w.extend(text));
        }
        let mut assembler = Assembler::default();
        let (mut begun, rest) = stream.split_at(5);
        assert_eq!(assembler.next(&mut begun, 100), Ok(None));
        assert!(assembler.peek(&rest[..rest.len() - 1]).eq([b"two", b"six"]));
    }

    proptest! {
        #![proptest_config(cases(512))]

        #[test]
        fn messages_survive_any_fragments_and_any_cuts(
            records in vec(vec(bytes(12), 1..4), 0..5), cuts in vec(1..20usize, 1..8),
        ) {
            let mut stream = Vec::new();
            for fragments in &records {
                for (index, fragment) in fragments.iter().enumerate() {
                    let last = if index + 1 == fragments.len() { LAST_FRAGMENT } else { 0 };
                    stream.extend((last | fragment.len() as u32).to_be_bytes());
                    stream.extend(fragment);
                }
            }
            let mut assembler = Assembler::default();
            let mut found = Vec::new();
            let mut rest = &stream[..];
            let mut cuts = cuts.iter().cycle();
            while !rest.is_empty() {
                let mut piece = rest.split_off(..rest.len().min(*cuts.next().unwrap())).unwrap();
                while let Some(message) = assembler.next(&mut piece, 36).unwrap() {
                    found.push(message.into_owned());
                }
                prop_assert!(piece.is_empty());
            }
            prop_assert_eq!(found, records.iter().map(|r| r.concat()).collect::<Vec<_>>());
            prop_assert!(assembler.is_between_messages());
        }
    }

    #[test]
    fn a_long_record_is_refused_at_its_mark() {
        assert_eq!(Assembler::default().next(&mut &[0xff; 4][..], 100), Err(TooLong));
    }

    #[test]
    fn endless_empty_fragments_are_refused() {
        assert_eq!(Assembler::default().next(&mut &[0; 104][..], 100), Err(TooLong));
    }
}
