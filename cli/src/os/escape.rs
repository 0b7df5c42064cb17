//! Shows bytes from a peer so that no terminal, shell or table can misread them.

use std::fmt::Write;

/// Escapes a name as `\xNN`. Only the backslash still needs quoting in a shell.
pub(crate) fn escape(bytes: &[u8]) -> String {
    escape_except(bytes, b"._:@")
}

/// Like [`escape`], but keeps slashes.
pub(crate) fn escape_path(bytes: &[u8]) -> String {
    escape_except(bytes, b"._:@/+,=")
}

fn escape_except(bytes: &[u8], kept: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for &byte in bytes {
        match byte {
            b'-' if !text.is_empty() => text.push('-'),
            _ if byte.is_ascii_alphanumeric() || kept.contains(&byte) => text.push(byte.into()),
            _ => _ = write!(text, "\\x{byte:02x}"),
        }
    }
    text
}

/// Turns each `\xNN` back into its byte, and leaves all else as it is.
pub(crate) fn unescape(mut text: &[u8]) -> Vec<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = text {
        if let [b'\\', b'x', high, low, after @ ..] = text
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
        {
            bytes.push((high << 4 | low) as u8);
            text = after;
        } else {
            bytes.push(*first);
            text = rest;
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_escaped_path_is_plain_and_can_be_given_back() {
        let path = b"/a b/\x1b[2J\n\\x41$(id)\xff";
        assert_eq!(escape_path(path), r"/a\x20b/\x1b\x5b2J\x0a\x5cx41\x24\x28id\x29\xff");
        assert_eq!(unescape(escape_path(path).as_bytes()), path);
    }
}
