//! XDR, ONC RPC and NSM.

pub const PORTMAP: u32 = 100_000;
pub const NLM: u32 = 100_021;
pub const NSM: u32 = 100_024;

pub const SM_STAT: u32 = 1;
pub const SM_MON: u32 = 2;
pub const SM_UNMON: u32 = 3;
pub const SM_UNMON_ALL: u32 = 4;
pub const SM_SIMU_CRASH: u32 = 5;
pub const SM_NOTIFY: u32 = 6;

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn opaque(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let bytes = bytes.as_ref();
    let mut encoded = [&words(&[bytes.len() as u32]), bytes].concat();
    encoded.resize(encoded.len().next_multiple_of(4), 0);
    encoded
}

/// A message as one record of a stream.
pub fn record(message: &[u8]) -> Vec<u8> {
    [&words(&[1 << 31 | message.len() as u32]), message].concat()
}

/// Takes the next record off what a stream has brought so far.
pub fn take_record(stream: &mut Vec<u8>) -> Option<Vec<u8>> {
    let mark = u32::from_be_bytes(*stream.first_chunk()?);
    assert!(mark >> 31 == 1, "Lockward sends no fragments");
    let end = 4 + (mark & !(1 << 31)) as usize;
    (stream.len() >= end).then(|| stream.drain(..end).skip(4).collect())
}

/// Reads XDR, and panics if it is cut short.
#[derive(Debug)]
pub struct Cursor<'a>(pub &'a [u8]);

impl Cursor<'_> {
    pub fn u32(&mut self) -> u32 {
        let (word, rest) = self.0.split_first_chunk().expect("the message is cut short");
        self.0 = rest;
        u32::from_be_bytes(*word)
    }

    pub fn u64(&mut self) -> u64 {
        u64::from(self.u32()) << 32 | u64::from(self.u32())
    }

    pub fn opaque(&mut self) -> Vec<u8> {
        let length = self.u32() as usize;
        let (padded, rest) = self.0.split_at(length.next_multiple_of(4));
        self.0 = rest;
        padded[..length].to_vec()
    }

    pub fn text(&mut self) -> String {
        String::from_utf8(self.opaque()).expect("the text is UTF-8")
    }

    pub fn end(self) {
        assert_eq!(self.0, [], "the message is too long");
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Call {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    pub args: Vec<u8>,
}

impl Call {
    /// The user in the AUTH_UNIX credentials of [`Self::encode`].
    pub const UID: u32 = 1000;

    pub fn new((program, version, procedure): (u32, u32, u32), args: Vec<u8>) -> Self {
        Self { xid: 0, program, version, procedure, args }
    }

    pub fn encode(&self) -> Vec<u8> {
        let unix = [words(&[0]), opaque("client"), words(&[Self::UID, 100, 2, 100, 27])].concat();
        self.encode_as(1, &unix)
    }

    pub fn encode_as(&self, flavour: u32, credentials: &[u8]) -> Vec<u8> {
        let head = words(&[self.xid, 0, 2, self.program, self.version, self.procedure, flavour]);
        [head, opaque(credentials), words(&[0, 0]), self.args.clone()].concat()
    }
}

/// The results, or else the words of the error: the reply status, then all but the verifier.
pub type Reply = Result<Vec<u8>, Vec<u32>>;

pub fn encode_reply(xid: u32, reply: &Reply) -> Vec<u8> {
    match reply {
        Ok(results) => [&words(&[xid, 1, 0, 0, 0, 0])[..], results].concat(),
        Err(error) => words(&[&[xid, 1, 0, 0, 0], &error[1..]].concat()),
    }
}

#[derive(Debug, Clone)]
pub enum Message {
    Call(Call),
    Reply(u32, Reply),
}

impl Message {
    pub fn decode(bytes: &[u8]) -> Self {
        let mut c = Cursor(bytes);
        let (xid, is_call) = (c.u32(), c.u32() == 0);
        if is_call {
            assert_eq!(c.u32(), 2);
            let (program, version, procedure) = (c.u32(), c.u32(), c.u32());
            let _credentials_and_verifier = (c.u32(), c.opaque(), c.u32(), c.opaque());
            return Self::Call(Call { xid, program, version, procedure, args: c.0.to_vec() });
        }
        let mut error = vec![c.u32()];
        if error == [0] {
            assert_eq!((c.u32(), c.opaque()), (0, vec![]));
        }
        error.push(c.u32());
        if error == [0, 0] {
            return Self::Reply(xid, Ok(c.0.to_vec()));
        }
        while !c.0.is_empty() {
            error.push(c.u32());
        }
        Self::Reply(xid, Err(error))
    }
}

pub fn notify(name: impl AsRef<[u8]>, state: u32) -> Call {
    Call::new((NSM, 1, SM_NOTIFY), [opaque(name), words(&[state])].concat())
}

pub fn stat() -> Call {
    Call::new((NSM, 1, SM_STAT), opaque("anybody"))
}

/// SM_MON, SM_UNMON or SM_UNMON_ALL, from a lock manager that is called back at procedure 16.
pub fn monitor(procedure: u32, host: &str, private: u8) -> Call {
    let host = if procedure == SM_UNMON_ALL { vec![] } else { opaque(host) };
    let private = if procedure == SM_MON { vec![private; 16] } else { vec![] };
    Call::new((NSM, 1, procedure), [host, opaque("me"), words(&[NLM, 3, 16]), private].concat())
}
