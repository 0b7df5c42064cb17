//! Just enough of an SMB 2.1 client ([MS-SMB2], section 2.2) to take byte-range locks as a guest.

use std::io::{Read, Write};
use std::net::TcpStream;

use lockward_tests::peer::{PATIENCE, until};

const NEGOTIATE: u16 = 0;
const SESSION_SETUP: u16 = 1;
const TREE_CONNECT: u16 = 3;
const CREATE: u16 = 5;
const LOCK: u16 = 10;
const HEADER_BYTES: u16 = 64;

pub(crate) const SUCCESS: u32 = 0;
const MORE_PROCESSING_REQUIRED: u32 = 0xc000_0016;
pub(crate) const LOCK_NOT_GRANTED: u32 = 0xc000_0055;

/// The flags of one lock request. Neither kind of lock waits.
#[derive(Clone, Copy)]
pub(crate) enum Request {
    Shared = 0x11,
    Exclusive = 0x12,
    Unlock = 0x04,
}

/// An open file on the server at 127.0.0.1.
pub(crate) struct SmbFile {
    stream: TcpStream,
    message_id: u64,
    tree_id: [u8; 4],
    session_id: [u8; 8],
    file_id: Vec<u8>,
}

fn shorts(values: &[u16]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn longs(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn utf16(text: &str) -> Vec<u8> {
    shorts(&text.encode_utf16().collect::<Vec<_>>())
}

impl SmbFile {
    pub(crate) fn open(share: &str, name: &str) -> Self {
        let stream = until("smbd listens", || TcpStream::connect("127.0.0.1:445").ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut file = Self {
            stream,
            message_id: 0,
            tree_id: [0; 4],
            session_id: [0; 8],
            file_id: Vec::new(),
        };
        let negotiate =
            [shorts(&[36, 1, 1, 0]), vec![0; 4], vec![7; 16], vec![0; 8], shorts(&[0x0210])];
        assert_eq!(file.call(NEGOTIATE, &negotiate.concat()).0, SUCCESS);

        // An anonymous NTLM login ([MS-NLMP], section 2.2.1), in which every field is empty.
        const UNICODE_AND_NTLM: u32 = 0x0201;
        let hello =
            [b"NTLMSSP\0".to_vec(), longs(&[1, UNICODE_AND_NTLM]), longs(&[0, 32]).repeat(2)];
        let login = [
            b"NTLMSSP\0".to_vec(),
            longs(&[3]),
            longs(&[0, 64]).repeat(6),
            longs(&[UNICODE_AND_NTLM]),
        ];
        for (token, expected) in
            [(hello.concat(), MORE_PROCESSING_REQUIRED), (login.concat(), SUCCESS)]
        {
            let place = shorts(&[HEADER_BYTES + 24, token.len() as u16]);
            let setup = [shorts(&[25, 0x0100]), vec![0; 8], place, vec![0; 8], token];
            assert_eq!(file.call(SESSION_SETUP, &setup.concat()).0, expected);
        }

        let path = utf16(&format!(r"\\127.0.0.1\{share}"));
        let connect = [shorts(&[9, 0, HEADER_BYTES + 8, path.len() as u16]), path];
        assert_eq!(file.call(TREE_CONNECT, &connect.concat()).0, SUCCESS);

        // No oplock. Read and write access, shared with everybody, to a file that must exist.
        let name = utf16(name);
        let place = shorts(&[HEADER_BYTES + 56, name.len() as u16]);
        let create =
            [shorts(&[57, 0]), longs(&[2, 0, 0, 0, 0, 3, 0, 7, 1, 0x40]), place, vec![0; 8], name];
        let (status, body) = file.call(CREATE, &create.concat());
        assert_eq!(status, SUCCESS);
        file.file_id = body[64..80].to_vec();
        file
    }

    /// Returns the NT status.
    pub(crate) fn lock(&mut self, request: Request, offset: u32, length: u32) -> u32 {
        let element = longs(&[offset, 0, length, 0, request as u32, 0]);
        self.call(LOCK, &[shorts(&[48, 1, 0, 0]), self.file_id.clone(), element].concat()).0
    }

    fn call(&mut self, command: u16, body: &[u8]) -> (u32, Vec<u8>) {
        let message = [
            &b"\xfeSMB"[..],
            &shorts(&[HEADER_BYTES, 1, 0, 0, command, 8]),
            &[0; 8],
            &self.message_id.to_le_bytes(),
            &[0; 4],
            &self.tree_id,
            &self.session_id,
            &[0; 16],
            body,
        ]
        .concat();
        self.message_id += 1;
        self.stream
            .write_all(&[&(message.len() as u32).to_be_bytes()[..], &message].concat())
            .unwrap();

        const PENDING: u32 = 0x0103;
        loop {
            let mut length = [0; 4];
            self.stream.read_exact(&mut length).unwrap();
            let mut reply = vec![0; u32::from_be_bytes(length) as usize];
            self.stream.read_exact(&mut reply).unwrap();
            let status = u32::from_le_bytes(reply[8..12].try_into().unwrap());
            match command {
                _ if status == PENDING => continue,
                SESSION_SETUP => self.session_id.copy_from_slice(&reply[40..48]),
                TREE_CONNECT => self.tree_id.copy_from_slice(&reply[36..40]),
                _ => {}
            }
            return (status, reply.split_off(HEADER_BYTES.into()));
        }
    }
}
