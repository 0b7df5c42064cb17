//! Handles the byte-order marks that some editors write.

/// Removes a byte-order mark, and converts the content to UTF-8 if the mark says UTF-16. Content
/// without a mark is returned unchanged.
pub(crate) fn decode(content: Vec<u8>) -> Vec<u8> {
    let unit = match content[..] {
        [0xef, 0xbb, 0xbf, ..] => return content[3..].into(),
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return content,
    };
    let units: Vec<_> = content[2..].as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units).into()
}
