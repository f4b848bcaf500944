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

use std::num::NonZero;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::runtime::Builder;

use crate::cli::Cli;

/// Disks have threads of their own, so a few workers are enough for the network. They get half of
/// the cores at most: to wake a second worker for a small message costs more than the message.
const MAX_WORKER_THREADS: usize = 4;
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
    if cli.runs_osd() {
        scheduling::finish_batches();
    }
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let workers = (cores / 2).clamp(1, MAX_WORKER_THREADS);
    let mut builder = Builder::new_multi_thread();
    // It has less to do for each message, but suits only a command that never blocks.
    if workers == 1 && (cli.runs_osd() || cli.runs_bench()) {
        builder = Builder::new_current_thread();
    }
    let runtime =
        builder.worker_threads(workers).enable_all().build().context("cannot start the runtime")?;
    let result = runtime.block_on(cli.run());
    runtime.shutdown_timeout(EXIT_PATIENCE);
    result
}
