//! `shoal completions`, in each shell that is installed.

use std::io::ErrorKind;
use std::process::Command;

use crate::harness::{Run, shoal};

#[tokio::test]
async fn each_shell_takes_its_script() {
    let bash = r#"source ./script; COMP_WORDS=(shoal what-if --o); COMP_CWORD=2
        _shoal shoal --o what-if; echo "${COMPREPLY[*]}""#;
    let zsh = "autoload -U compinit; compinit -u -D; source ./script; echo $_comps[shoal]";
    let fish = "source ./script; complete --do-complete 'shoal pg expl'";
    let folder = tempfile::tempdir().unwrap();
    for (shell, trial, expected) in
        [("bash", bash, "--out --only"), ("zsh", zsh, "_shoal"), ("fish", fish, "explain")]
    {
        let script = Run::of(shoal(&format!("completions {shell}")), b"").await.text();
        std::fs::write(folder.path().join("script"), script).unwrap();
        let mut command = Command::new(shell);
        command.args(["-c", trial]).current_dir(folder.path()).env("HOME", folder.path());
        match command.output() {
            Err(error) if error.kind() == ErrorKind::NotFound && shell != "bash" => {
                eprintln!("{shell} is not installed");
            }
            output => {
                let output = output.unwrap();
                let is_right = output.stdout.starts_with(expected.as_bytes());
                assert!(is_right && output.stderr.is_empty(), "{shell}: {output:?}");
            }
        }
    }
    Run::of(shoal("completions dos"), b"").await.fails("bash");
}
