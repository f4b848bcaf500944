//! `shoal completions`.

use anyhow::Result;
use clap::Args;
use clap_complete::Shell;

use crate::cli::examples;
use crate::output;

/// Print the script with which a shell completes commands and flags
#[derive(Args)]
#[command(after_help = examples!(
    "shoal completions bash > ~/.local/share/bash-completion/completions/shoal",
    "shoal completions zsh > ~/.zfunc/_shoal    # a folder in your fpath",
    "shoal completions fish > ~/.config/fish/completions/shoal.fish",
))]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(crate) fn run(self, mut definition: clap::Command) -> Result<()> {
        // The generator panics if it cannot write, as to a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut definition, "shoal", &mut script);
        output::write(&script)
    }
}
