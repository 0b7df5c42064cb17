//! Fills `fuzz/corpus` with valid inputs for each target.

use std::path::Path;
use std::{fs, io};

fn main() -> io::Result<()> {
    for (target, _) in lockward_fuzz_checks::TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus").join(target);
        fs::create_dir_all(&folder)?;
        for (index, seed) in lockward_fuzz_checks::seeds(target).iter().enumerate() {
            fs::write(folder.join(format!("seed-{index}")), seed)?;
        }
    }
    Ok(())
}
