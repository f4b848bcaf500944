//! The one binary: the daemons, the operator's commands, and local clusters to try them on.

mod access;
mod bench;
mod check;
mod cli;
mod completions;
mod daemons;
mod demo;
mod dev;
mod heap;
mod kube;
mod local;
mod objects;
mod operator;
mod output;
mod parse;
mod scheduling;
mod terminal;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::cli::Cli;

/// A look-up of a name cannot be cancelled, and takes half a minute when DNS is failing.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

fn main() -> ExitCode {
    match run(Cli::from_command_line()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has all that it wants, as in `shoal ls | head`.
        Err(error) if error.is::<output::ClosedPipe>() => ExitCode::SUCCESS,
        Err(error) => {
            output::report(&error);
            let interrupted = error.is::<shoal_admin::Interrupted>();
            if interrupted { ExitCode::from(130) } else { ExitCode::FAILURE }
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    let runtime = cli.work().runtime().context("cannot start the runtime")?;
    let result = runtime.block_on(cli.run());
    runtime.shutdown_timeout(EXIT_PATIENCE);
    result
}
