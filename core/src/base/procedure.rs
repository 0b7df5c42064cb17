//! RPC program numbers, and names for their procedures.

use core::fmt;

pub(crate) const PORTMAP: u32 = 100_000;
pub(crate) const NFS: u32 = 100_003;
pub(crate) const MOUNT: u32 = 100_005;
pub(crate) const NLM: u32 = 100_021;
pub(crate) const NSM: u32 = 100_024;

pub(crate) const PORTMAP_PORT: u16 = 111;

/// Each program and version that a lock server can serve.
pub(crate) const LOCK_SERVER_PROGRAMS: &[(u32, u32)] = &[(NLM, 1), (NLM, 3), (NLM, 4), (NSM, 1)];

/// The procedure names in order of their numbers. `-` marks a number that has no standard name.
const NLM_NAMES: &str = "NULL TEST LOCK CANCEL UNLOCK GRANTED \
    TEST_MSG LOCK_MSG CANCEL_MSG UNLOCK_MSG GRANTED_MSG \
    TEST_RES LOCK_RES CANCEL_RES UNLOCK_RES GRANTED_RES \
    - - - - SHARE UNSHARE NM_LOCK FREE_ALL";
const NSM_NAMES: &str = "NULL SM_STAT SM_MON SM_UNMON SM_UNMON_ALL SM_SIMU_CRASH SM_NOTIFY";

/// An RPC procedure: the program, version and procedure number of a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Procedure {
    pub(crate) program: u32,
    pub(crate) version: u32,
    pub(crate) number: u32,
}

impl Procedure {
    /// One procedure of one version of a program.
    pub fn new(program: u32, version: u32, number: u32) -> Self {
        Self { program, version, number }
    }

    /// The program: 100021 for NLM, 100024 for NSM.
    pub fn program(self) -> u32 {
        self.program
    }

    /// The program's version.
    pub fn version(self) -> u32 {
        self.version
    }

    /// The procedure's number.
    pub fn number(self) -> u32 {
        self.number
    }

    /// The procedure's name, such as `LOCK_MSG`, if it belongs to NLM or NSM.
    pub fn name(self) -> Option<&'static str> {
        let names = match self.program {
            NLM => NLM_NAMES,
            NSM => NSM_NAMES,
            _ => return None,
        };
        names.split(' ').nth(self.number as usize).filter(|&name| name != "-")
    }
}

impl fmt::Display for Procedure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { program, version, number } = self;
        match self.name() {
            Some(name) => write!(f, "{name} (version {version})"),
            None => write!(f, "procedure {number} of program {program}, version {version}"),
        }
    }
}
