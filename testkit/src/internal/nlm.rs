//! NLM as a client speaks it.

use crate::internal::rpc::{Call, Cursor, NLM, opaque, words};

pub const TEST: u32 = 1;
pub const LOCK: u32 = 2;
pub const CANCEL: u32 = 3;
pub const UNLOCK: u32 = 4;
pub const GRANTED: u32 = 5;
/// Add these to one of the five above.
pub const MSG: u32 = 5;
pub const RES: u32 = 10;
pub const SHARE: u32 = 20;
pub const UNSHARE: u32 = 21;
pub const NM_LOCK: u32 = 22;
pub const FREE_ALL: u32 = 23;

pub const READ: u32 = 1;
pub const WRITE: u32 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Granted,
    Denied,
    NoLocks,
    Blocked,
    Grace,
    Deadlock,
    ReadOnly,
    Stale,
    TooBig,
    Failed,
}

impl Status {
    pub fn read(c: &mut Cursor<'_>) -> Self {
        use Status::*;
        [Granted, Denied, NoLocks, Blocked, Grace, Deadlock, ReadOnly, Stale, TooBig, Failed]
            [c.u32() as usize]
    }
}

/// Every field that a request can have.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ask {
    pub version: u32,
    pub cookie: Vec<u8>,
    pub name: Vec<u8>,
    pub file: Vec<u8>,
    pub owner: Vec<u8>,
    pub svid: u32,
    pub offset: u64,
    pub length: u64,
    pub exclusive: bool,
    pub block: bool,
    pub reclaim: bool,
    pub state: u32,
    pub deny: u32,
    pub access: u32,
}

/// An exclusive lock that does not wait.
pub fn bytes(offset: u64, length: u64) -> Ask {
    Ask {
        version: 4,
        cookie: b"cookie".into(),
        name: b"client".into(),
        file: b"file".into(),
        owner: b"owner".into(),
        svid: 1,
        offset,
        length,
        exclusive: true,
        block: false,
        reclaim: false,
        state: 0,
        deny: 0,
        access: 0,
    }
}

pub fn whole() -> Ask {
    bytes(0, 0)
}

pub fn share(access: u32, deny: u32) -> Ask {
    Ask { access, deny, ..whole() }
}

impl Ask {
    pub fn shared(self) -> Self {
        Self { exclusive: false, ..self }
    }

    pub fn waiting(self) -> Self {
        Self { block: true, ..self }
    }

    pub fn reclaimed(self) -> Self {
        Self { reclaim: true, ..self }
    }

    pub fn by(self, svid: u32) -> Self {
        Self { svid, ..self }
    }

    pub fn of(self, file: impl AsRef<[u8]>) -> Self {
        Self { file: file.as_ref().into(), ..self }
    }

    pub fn version(self, version: u32) -> Self {
        Self { version, ..self }
    }

    pub fn call(&self, procedure: u32) -> Call {
        let names = [opaque(&self.name), opaque(&self.file), opaque(&self.owner)].concat();
        let size = |size: u64| size.to_be_bytes()[if self.version == 4 { 0 } else { 4 }..].to_vec();
        let lock =
            [names.clone(), words(&[self.svid]), size(self.offset), size(self.length)].concat();
        let [block, exclusive, reclaim] = [self.block, self.exclusive, self.reclaim].map(u32::from);
        let cookie = opaque(&self.cookie);
        let args = match if (6..=10).contains(&procedure) { procedure - MSG } else { procedure } {
            TEST | GRANTED => [cookie, words(&[exclusive]), lock].concat(),
            LOCK | NM_LOCK => {
                [cookie, words(&[block, exclusive]), lock, words(&[reclaim, self.state])].concat()
            }
            CANCEL => [cookie, words(&[block, exclusive]), lock].concat(),
            UNLOCK => [cookie, lock].concat(),
            SHARE | UNSHARE => [cookie, names, words(&[self.deny, self.access, reclaim])].concat(),
            FREE_ALL => [opaque(&self.name), words(&[self.state])].concat(),
            other => panic!("procedure {other} takes no request"),
        };
        Call::new((NLM, self.version, procedure), args)
    }

    /// The arguments of GRANTED or GRANTED_MSG.
    pub fn from_grant(call: &Call) -> Self {
        let mut c = Cursor(&call.args);
        let (cookie, exclusive) = (c.opaque(), c.u32() == 1);
        let (name, file, owner, svid) = (c.opaque(), c.opaque(), c.opaque(), c.u32());
        let (offset, length) = (size(&mut c, call.version), size(&mut c, call.version));
        c.end();
        Self {
            version: call.version,
            cookie,
            name,
            file,
            owner,
            svid,
            exclusive,
            ..bytes(offset, length)
        }
    }

    /// Reads the results of this request, and checks their cookie and their length.
    pub fn results(&self, procedure: u32, results: &[u8]) -> (Status, Option<Holder>) {
        let mut c = Cursor(results);
        assert_eq!(c.opaque(), self.cookie);
        let status = Status::read(&mut c);
        if let SHARE | UNSHARE = procedure {
            assert_eq!(c.u32(), 0);
        }
        let holder = (procedure == TEST && status == Status::Denied).then(|| Holder {
            exclusive: c.u32() == 1,
            svid: c.u32(),
            owner: c.opaque(),
            range: (size(&mut c, self.version), size(&mut c, self.version)),
        });
        c.end();
        (status, holder)
    }
}

fn size(c: &mut Cursor<'_>, version: u32) -> u64 {
    if version == 4 { c.u64() } else { c.u32().into() }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Holder {
    pub exclusive: bool,
    pub svid: u32,
    pub owner: Vec<u8>,
    pub range: (u64, u64),
}

pub fn results(cookie: &[u8], status: Status) -> Vec<u8> {
    [opaque(cookie), words(&[status as u32])].concat()
}

pub fn granted_res(grant: &Ask, status: Status) -> Call {
    Call::new((NLM, grant.version, GRANTED + RES), results(&grant.cookie, status))
}
