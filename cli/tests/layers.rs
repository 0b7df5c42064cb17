//! Checks that the imports between the top-level modules of `src` point one way.
#![cfg(test)]

use std::fs;
use std::path::{Path, PathBuf};

/// Every top-level module. Each may import only from those before it.
const LAYERS: [&str; 19] = [
    // The library.
    "os",
    "log",
    "metrics",
    "runtime",
    "state_dir",
    "server_state",
    "control",
    "server",
    // The commands.
    "args",
    "settings",
    "nfs",
    "operator",
    "serve",
    "migrate",
    "probe",
    "dlm",
    "nfs_utils",
    "generate",
    "command",
];

fn src() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

/// The first segment of each path that follows `root` in `code`. A `{...}` group has several.
fn modules_after<'a>(root: &str, code: &'a str) -> Vec<&'a str> {
    let first_segment = |path: &'a str| {
        path.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    };
    let mut modules = Vec::new();
    for (start, _) in code.match_indices(root) {
        let path = &code[start + root.len()..];
        let mut depth = 0;
        modules.push(first_segment(path));
        for (index, character) in path.char_indices() {
            match character {
                '{' => depth += 1,
                '}' => depth -= 1,
                _ => {}
            }
            if depth == 0 {
                break;
            }
            if depth == 1 && matches!(character, '{' | ',') {
                modules.push(first_segment(&path[index + 1..]));
            }
        }
    }
    modules.retain(|module| !module.is_empty());
    modules
}

#[test]
fn src_holds_only_the_two_roots_and_the_listed_directories() {
    for entry in fs::read_dir(src()).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let is_root = ["lib.rs", "main.rs"].contains(&&*name);
        assert!(is_root || LAYERS.contains(&&*name), "src/{name} is not in LAYERS");
    }
}

#[test]
fn no_module_imports_from_a_later_one() {
    let mut violations = Vec::new();
    for (index, layer) in LAYERS.iter().enumerate() {
        for file in files_under(&src().join(layer)) {
            let code = fs::read_to_string(&file).unwrap();
            let file = file.strip_prefix(src()).unwrap();
            // Enough `super`s also reach the crate's root.
            let depth = file.iter().count() - usize::from(file.ends_with("mod.rs"));
            for root in ["crate::".to_owned(), "super::".repeat(depth)] {
                for module in modules_after(&root, &code) {
                    if LAYERS[index + 1..].contains(&module) {
                        violations.push(format!("{} imports {module}", file.display()));
                    }
                }
            }
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}

#[test]
fn imports_are_found_in_groups_and_in_expressions() {
    let code = "use crate::{a::{x, y},\n b, c::z,};\nfn f() { crate::d::g(e, h) }";
    assert_eq!(modules_after("crate::", code), ["a", "b", "c", "d"]);
}
