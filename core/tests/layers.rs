//! The core is a stack of layers, and no import points upward.

use std::fs;
use std::path::{Path, PathBuf};

/// Lowest first.
const LAYERS: [&str; 13] = [
    "base", "api", "state", "storage", "rpc", "portmap", "nfs3", "nsm", "nlm", "server", "statd",
    "ha", "dlm",
];

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).expect("a directory") {
        let path = entry.expect("an entry").path();
        if path.is_dir() {
            files.extend(files_under(&path));
        } else {
            files.push(path);
        }
    }
    files
}

/// The lines of code that name a higher layer, or reach an item through the crate's root.
/// `depth` is how many times `super` leads from the file to that root.
fn violations<'a>(source: &'a str, layer: &str, depth: usize) -> Vec<&'a str> {
    let end = LAYERS.iter().position(|&known| known == layer).expect("a layer") + 1;
    let is_allowed = |path: &str| {
        let first = path.split(|c: char| !c.is_alphanumeric() && c != '_').next();
        first.is_some_and(|name| LAYERS[..end].contains(&name))
    };
    let to_root = "super::".repeat(depth);
    let mut found = Vec::new();
    for line in source.lines() {
        let code = line.split("//").next().unwrap_or_default();
        let leaves_layer = code.contains(&to_root) && !code.contains("super::*");
        if leaves_layer || !code.split("crate::").skip(1).all(is_allowed) {
            found.push(line);
        }
    }
    found
}

#[test]
fn each_layer_imports_only_from_itself_and_those_below() {
    for layer in LAYERS {
        for file in files_under(&source_root().join(layer)) {
            let components = file.strip_prefix(source_root()).unwrap().components().count();
            let depth = components - usize::from(file.ends_with("mod.rs"));
            let source = fs::read_to_string(&file).unwrap();
            assert_eq!(violations(&source, layer, depth), [""; 0], "{}", file.display());
        }
    }
}

#[test]
fn nothing_but_lib_rs_lies_outside_the_layers() {
    for entry in fs::read_dir(source_root()).unwrap() {
        let name = entry.unwrap().file_name();
        assert!(name == "lib.rs" || LAYERS.iter().any(|layer| name == *layer), "{name:?}");
    }
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for line in [
        "use crate::nlm::Service;",
        "use crate::LockServer;",
        "use crate::{base::time::Time, server::LockServer};",
        "use super::super::nlm;",
        "let port = crate::portmap::PORT;",
    ] {
        assert_eq!(violations(line, "rpc", 2), [line]);
    }
    assert_eq!(violations("use crate::base::time::Time; // See crate::nlm.", "rpc", 2), [""; 0]);
}
