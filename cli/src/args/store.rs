//! `--store`: which store the server has.

use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::{env, fmt};

use anyhow::{Context, bail};
use lockward_store::Database;

use crate::os::text;

/// As it was typed. It may hold a password, so no parser that quotes its input gets to refuse it.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Unchecked(String);

impl From<&str> for Unchecked {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl fmt::Debug for Unchecked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) enum Choice {
    #[default]
    Embedded,
    Memory,
    Postgres(Box<Database>),
}

impl Unchecked {
    pub(crate) fn check(&self, password_file: Option<&Path>) -> anyhow::Result<Choice> {
        match &*self.0.to_lowercase() {
            "embedded" => Ok(Choice::Embedded),
            "memory" => Ok(Choice::Memory),
            url if url.contains("://") => {
                Ok(Choice::Postgres(self.database(password_file)?.into()))
            }
            _ => bail!("the store must be embedded, memory, or a URL that begins with postgres://"),
        }
    }

    /// `None` for what is meant as a database, however it is mistyped. Taken for a file, that would
    /// give each machine a cluster of its own.
    pub(crate) fn as_path(&self) -> Option<&Path> {
        let is_url = self.0.contains("://")
            || self.0.to_lowercase().starts_with("postgres") && self.0.contains(':');
        (!is_url && !self.0.contains("host=")).then(|| Path::new(&self.0))
    }

    /// The password is that of the URL, else the file's, else the environment's.
    pub(crate) fn database(&self, password_file: Option<&Path>) -> anyhow::Result<Database> {
        let mut database = Database::from_url_and_env(&self.0)?;
        if let Some(path) = password_file {
            let content = text::decode(
                fs::read(path).with_context(|| format!("cannot read {}", path.display()))?,
            );
            match content.split(|byte| b"\r\n".contains(byte)).next() {
                Some(line @ [_, ..]) => database = database.or_password(line),
                _ => {
                    bail!("the first line of {} is empty; it must be the password", path.display())
                }
            }
        }
        let from_environment = env::var_os("PGPASSWORD").map(OsStringExt::into_vec);
        Ok(from_environment.into_iter().fold(database, Database::or_password))
    }
}
