//! Embeds the project's sources, which `shoal demo` stores when it is given no folder.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use walkdir::WalkDir;

/// Named one by one, because watching the whole checkout would watch `target` too.
const ROOTS: &[&str] = &["README.md", "Cargo.toml", "crates", "docs", "e2e", "services"];
const EXTENSIONS: &[&str] = &["md", "rs", "toml"];

fn main() -> Result<(), Box<dyn Error>> {
    let checkout = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../..").canonicalize()?;
    let mut sources = String::new();
    // Cargo takes a watched path that is absent for one that has always changed.
    for root in ROOTS.iter().map(|root| checkout.join(root)).filter(|root| root.exists()) {
        println!("cargo::rerun-if-changed={}", root.display());
        let walk = WalkDir::new(root).sort_by_file_name().into_iter().filter_entry(|entry| {
            let name = entry.file_name().to_string_lossy();
            !name.starts_with('.') && name != "target" && name != "shoal-data"
        });
        for entry in walk {
            let entry = entry?;
            let path = entry.path();
            let is_source = path.extension().is_some_and(|e| EXTENSIONS.iter().any(|s| e == *s));
            if is_source && entry.file_type().is_file() {
                let name = path.strip_prefix(&checkout)?;
                writeln!(sources, "({name:?}, include_bytes!({path:?})),")?;
            }
        }
    }
    fs::write(Path::new(&env::var("OUT_DIR")?).join("sources.rs"), format!("&[{sources}]"))?;
    Ok(())
}
