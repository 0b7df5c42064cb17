//! The expected bytes are written out from the protocol's layout, independently of the codec.

use alloc::format;

use super::*;
use crate::base::name::FileHandle;

const HEADER: Header =
    Header { seq: 0x0403_0201, sender: 3, target: 64, epoch: 0x0807_0605_0403_0201 };
/// Volume 0x11, inode 0x2233, first block 0x44, group 0, an extent.
const RESOURCE: &str = "1100000000000000 3322000000000000 4400000000000000 00000000 02 000000";

fn bytes(kind: u8, length: u32, body: &str) -> Vec<u8> {
    let length = length.swap_bytes();
    let text = format!(
        "5346584d 0100 {kind:02x}00 {length:08x} 01020304 03000000 40000000 0102030405060708 {body}"
    );
    text.replace('R', RESOURCE).replace(' ', "").parse::<FileHandle>().unwrap().as_bytes().into()
}

fn decode(mut bytes: &[u8]) -> Result<Option<(Header, Message)>, Fault> {
    Decoder::default().next(&mut bytes)
}

fn table() -> [(Message, Vec<u8>); 14] {
    let resource = Resource::extent(0x11, 0x2233, 0x44);
    let terms = LeaseTerms { millis: 5000, locks: 7 };
    let slot = JournalSlot { dead: 2, slot: 1 };
    let mut identity = NodeIdentity { name: [0; 64], port: 7600 };
    identity.name[..2].copy_from_slice(b"n3");
    let lease = "8813000000000000 07000000 00000000";
    let name = "00".repeat(62);
    let hello = &format!("6e33{name} b01d 000000000000");
    [
        (
            Message::Request(resource, Mode::Exclusive, NOQUEUE | RECOVERY),
            bytes(1, 72, "R 05 000000 11000000"),
        ),
        (Message::Grant(resource, Mode::ProtectedRead), bytes(2, 72, "R 03 00 000000000000")),
        (
            Message::Deny(resource, Mode::ProtectedWrite, DENIED),
            bytes(3, 72, "R 04 01 000000000000"),
        ),
        (Message::Release(resource), bytes(4, 64, "R")),
        (Message::Bast(resource, Mode::ConcurrentWrite), bytes(6, 72, "R 02 00000000000000")),
        (Message::Renew(terms), bytes(7, 48, lease)),
        (Message::Ack(terms), bytes(8, 48, lease)),
        (Message::Expire(terms), bytes(9, 48, lease)),
        (Message::Join(identity), bytes(10, 104, hello)),
        (Message::Leave(identity), bytes(11, 104, hello)),
        (Message::Alive, bytes(12, 32, "")),
        (Message::Recover(slot), bytes(13, 40, "02000000 01000000")),
        (Message::Done(slot), bytes(14, 40, "02000000 01000000")),
        (
            Message::Invalidate(resource, Range::new(0x1000, 0x20)),
            bytes(15, 80, "R 0010000000000000 2000000000000000"),
        ),
    ]
}

#[test]
fn every_type_has_the_bytes_of_the_table() {
    for (message, bytes) in table() {
        let mut written = Vec::new();
        message.write(HEADER, &mut written);
        assert_eq!(written, bytes, "{message:?}");
        assert_eq!(decode(&bytes), Ok(Some((HEADER, message))));
    }
}

#[test]
fn type_5_is_a_conversion_and_trylock_is_noqueue() {
    let wanted = Message::Request(Resource::extent(0x11, 0x2233, 0x44), Mode::Null, 0x23);
    assert_eq!(decode(&bytes(5, 72, "R 00 ffffff 20000000")), Ok(Some((HEADER, wanted))));
}

#[test]
fn a_stream_may_be_cut_anywhere_and_unknown_types_are_skipped() {
    let unknown = bytes(99, 32 + 4096, &"ee".repeat(4096));
    let stream = table().map(|(_, bytes)| [&unknown[..], &bytes].concat()).concat();
    for size in [1, 7, 33, 5000] {
        let mut decoder = Decoder::default();
        let mut messages = Vec::new();
        for mut piece in stream.chunks(size) {
            while let Some((_, message)) = decoder.next(&mut piece).unwrap() {
                messages.push(message);
            }
        }
        assert_eq!(messages, table().map(|(message, _)| message));
    }
}

#[test]
fn each_invalid_field_gives_its_own_fault() {
    assert_eq!(decode(b"G"), Err(Fault::Magic));
    assert_eq!(decode(b"SFXM\x02\0"), Err(Fault::Version(2)));
    assert_eq!(decode(&bytes(99, 32 + 4097, "")), Err(Fault::Length(4129)));
    assert_eq!(decode(&bytes(12, 31, "")), Err(Fault::Length(31)));
    assert_eq!(decode(&bytes(6, 72, "R 06 00000000000000")), Err(Fault::Mode(6)));
    for (_, mut bytes) in table().into_iter().filter(|(_, bytes)| bytes.len() > 32) {
        bytes.pop();
        bytes[8] -= 1;
        assert_eq!(decode(&bytes), Err(Fault::Length(bytes.len() as u32)));
    }
}
