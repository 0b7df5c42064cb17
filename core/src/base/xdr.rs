//! XDR (RFC 4506). Decoding borrows from the message and never allocates.

use alloc::vec::Vec;

/// The input is truncated, or a field is out of bounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Malformed;

/// Decodes XDR from the front of a byte slice.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The bytes that have not been read.
    pub(crate) fn rest(self) -> &'a [u8] {
        self.0
    }

    /// Reads fixed-length opaque data (RFC 4506, section 4.9). `N` must be a multiple of four,
    /// because no padding is skipped.
    pub(crate) fn fixed<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (head, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*head)
    }

    pub(crate) fn u32(&mut self) -> Result<u32, Malformed> {
        self.fixed().map(u32::from_be_bytes)
    }

    pub(crate) fn i32(&mut self) -> Result<i32, Malformed> {
        self.fixed().map(i32::from_be_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64, Malformed> {
        self.fixed().map(u64::from_be_bytes)
    }

    /// Reads a boolean. Any value other than 0 is true, as in the C libraries.
    pub(crate) fn bool(&mut self) -> Result<bool, Malformed> {
        Ok(self.u32()? != 0)
    }

    /// Reads a string or variable-length opaque data of at most `max` bytes (RFC 4506, section
    /// 4.10).
    pub(crate) fn opaque(&mut self, max: usize) -> Result<&'a [u8], Malformed> {
        let length = self.u32()? as usize;
        if length > max {
            return Err(Malformed);
        }
        let (padded, rest) = self.0.split_at_checked(length + padding(length)).ok_or(Malformed)?;
        self.0 = rest;
        Ok(&padded[..length])
    }
}

/// The number of zero bytes that bring `length` to a multiple of four.
fn padding(length: usize) -> usize {
    length.wrapping_neg() % 4
}

/// Appends XDR to a buffer.
pub(crate) trait Writer {
    /// Writes fixed-length opaque data. The length must be a multiple of four.
    fn fixed(&mut self, bytes: &[u8]) -> &mut Self;
    /// Writes a string or variable-length opaque data: the length, the bytes and the padding.
    fn opaque(&mut self, bytes: &[u8]) -> &mut Self;

    fn u32(&mut self, value: u32) -> &mut Self {
        self.fixed(&value.to_be_bytes())
    }

    fn i32(&mut self, value: i32) -> &mut Self {
        self.fixed(&value.to_be_bytes())
    }

    fn u64(&mut self, value: u64) -> &mut Self {
        self.fixed(&value.to_be_bytes())
    }

    fn bool(&mut self, value: bool) -> &mut Self {
        self.u32(value.into())
    }
}

impl Writer for Vec<u8> {
    fn fixed(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }

    fn opaque(&mut self, bytes: &[u8]) -> &mut Self {
        self.u32(bytes.len() as u32).fixed(bytes).fixed(&[0; 3][..padding(bytes.len())])
    }
}

/// A new buffer with whatever `write` appends.
pub(crate) fn encode(write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::testing::{bytes, cases};

    proptest! {
        #![proptest_config(cases(256))]

        #[test]
        fn values_come_back_and_every_cut_is_refused(number: i32, data in bytes(20), wide: u64) {
            let encoded = encode(|w| w.i32(number).opaque(&data).u64(wide));
            prop_assert_eq!(encoded.len() % 4, 0);
            let decode = |bytes| {
                let mut r = Reader::new(bytes);
                Ok((r.i32()?, r.opaque(20)?, r.u64()?))
            };
            prop_assert_eq!(decode(&encoded), Ok((number, &data[..], wide)));
            for cut in 0..encoded.len() {
                prop_assert_eq!(decode(&encoded[..cut]), Err(Malformed));
            }
        }
    }

    #[test]
    fn a_length_over_the_bound_is_refused() {
        assert_eq!(Reader::new(&encode(|w| w.opaque(b"12345"))).opaque(4), Err(Malformed));
        assert_eq!(Reader::new(&[0xff; 8]).opaque(1024), Err(Malformed));
    }
}
