//! Builds the small C libraries that tests preload into daemons.

use std::path::PathBuf;
use std::process::Command;

use crate::harness::Site;

pub(crate) fn compile(site: &Site, source: &str) -> PathBuf {
    let (input, library) = (site.path("preload.c"), site.path("preload.so"));
    std::fs::write(&input, source).unwrap();
    let mut command = Command::new("cc");
    command.args(["-shared", "-fPIC", "-pthread", "-U_FORTIFY_SOURCE", "-o"]);
    let output = command.args([&library, &input]).output().expect("this test needs `cc`");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    library
}
