//! The values of `--store` and `--arbiter`, and the database password that goes with them.

use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::{env, fmt};

use anyhow::{Context, bail};
use lockward_store::Database;

use crate::os::text;
use crate::state_dir::StoreChoice;

/// A store as the operator typed it. It may contain a password, so it is parsed here and not by
/// clap, whose errors quote their input.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct StoreArg(String);

impl From<&str> for StoreArg {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl fmt::Debug for StoreArg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl StoreArg {
    pub(crate) fn check(&self, password_file: Option<&Path>) -> anyhow::Result<StoreChoice> {
        match &*self.0.to_lowercase() {
            "embedded" => Ok(StoreChoice::Embedded),
            "memory" => Ok(StoreChoice::Memory),
            url if url.contains("://") => {
                Ok(StoreChoice::Postgres(self.database(password_file)?.into()))
            }
            _ => bail!("the store must be embedded, memory, or a URL that begins with postgres://"),
        }
    }

    /// The argument as a file path, or `None` if it looks like a database, even a mistyped one.
    /// Treating a mistyped URL as a file would give each machine a cluster of its own.
    pub(crate) fn as_path(&self) -> Option<&Path> {
        let is_url = self.0.contains("://")
            || self.0.to_lowercase().starts_with("postgres") && self.0.contains(':');
        if is_url || self.0.contains("host=") { None } else { Some(Path::new(&self.0)) }
    }

    /// Parses the argument as a database URL. The password comes from the URL, else from
    /// `password_file`, else from `PGPASSWORD`.
    pub(crate) fn database(&self, password_file: Option<&Path>) -> anyhow::Result<Database> {
        let mut database = Database::from_url_and_env(&self.0)?;
        if let Some(path) = password_file {
            let content = text::decode(
                fs::read(path).with_context(|| format!("cannot read {}", path.display()))?,
            );
            match content.split(|byte| b"\r\n".contains(byte)).next() {
                Some(line @ [_, ..]) => database = database.or_password(line),
                _ => {
                    bail!(
                        "the first line of {} is empty; it must contain the password",
                        path.display()
                    )
                }
            }
        }
        if let Some(password) = env::var_os("PGPASSWORD") {
            database = database.or_password(password.into_vec());
        }
        Ok(database)
    }
}
