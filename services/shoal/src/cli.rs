//! The command line. Each command's flags and help are beside its code.

use anyhow::Result;
use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::access::ClientAccess;
use crate::output::Format;
use crate::scheduling::Work;
use crate::{bench, check, completions, daemons, demo, dev, kube, objects, operator, parse};

/// The text that ends a command's help.
macro_rules! examples {
    ($($line:literal),+ $(,)?) => { concat!("Examples:", $("\n  ", $line),+) };
}
pub(crate) use examples;

/// A strongly consistent, self-healing object store
#[derive(Parser)]
#[command(name = "shoal", version, max_term_width = 100, after_help = examples!(
    "shoal demo                    # watch a cluster lose an OSD and heal",
    "shoal dev                     # run a cluster here; then, in another shell:",
    "shoal put readme README.md",
    "shoal status",
))]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,

    /// The cluster's monitors
    #[arg(long, global = true, help_heading = "Common options", value_name = "A,B,C")]
    #[arg(value_delimiter = ',', value_parser = parse::monitor_address)]
    #[arg(default_value = "127.0.0.1:6789,127.0.0.1:6790,127.0.0.1:6791")]
    monitors: Vec<String>,

    #[command(flatten)]
    access: ClientAccess,

    /// How to print the answer
    #[arg(long, global = true, help_heading = "Common options", default_value = "text")]
    format: Format,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    Dev(dev::Dev),
    #[command(flatten)]
    Object(objects::Command),
    #[command(flatten)]
    Operator(operator::Command),
    /// Run an OSD, or look at and change the cluster's OSDs
    #[command(subcommand_negates_reqs = true, arg_required_else_help = true, after_help = examples!(
        "shoal osd --data /var/lib/shoal/osd --listen 127.0.0.1:6804 --capacity 10GiB",
        "shoal osd tree",
        "shoal osd out 3",
    ))]
    Osd {
        #[command(subcommand)]
        command: Option<operator::OsdCommand>,
        #[command(flatten)]
        daemon: daemons::Osd,
    },
    /// Run a monitor, or look at and change the cluster's monitors
    #[command(subcommand_negates_reqs = true, arg_required_else_help = true, after_help = examples!(
        "shoal monitor --data mon-0 --peers 127.0.0.1:6789",
        "shoal monitor --data mon-1 --listen 127.0.0.2 --peers 127.0.0.1,127.0.0.2,127.0.0.3",
        "shoal monitor ls",
    ))]
    Monitor {
        #[command(subcommand)]
        command: Option<daemons::MonitorCommand>,
        #[command(flatten)]
        daemon: daemons::Monitor,
    },
    Gateway(daemons::gateway::Gateway),
    Bench(bench::Bench),
    Check(check::Check),
    Completions(completions::Completions),
    Steward(kube::Steward),
    Chaos(shoal_chaos::Chaos),
}

impl Cli {
    pub(crate) fn from_command_line() -> Self {
        Self::from_arg_matches(&definition().get_matches()).unwrap_or_else(|error| error.exit())
    }

    pub(crate) fn work(&self) -> Work {
        match self.command {
            Command::Osd { command: None, .. } => Work::Osd,
            Command::Gateway(_) => Work::Gateway,
            Command::Bench(_) => Work::Bench,
            _ => Work::Other,
        }
    }

    pub(crate) async fn run(self) -> Result<()> {
        let Self { command, monitors, access, format } = self;
        let api = || access.api(monitors.clone());
        match command {
            Command::Demo(demo) => demo.run().await,
            Command::Dev(dev) => dev.run().await,
            Command::Gateway(gateway) => gateway.run(monitors).await,
            Command::Bench(bench) => bench.run(&api()?, format).await,
            Command::Check(check) => check.run(&api()?, format).await,
            Command::Completions(completions) => completions.run(definition()),
            Command::Steward(steward) => steward.run(api()?).await,
            Command::Chaos(chaos) => chaos.run(api()?).await,
            Command::Object(command) => command.run(&api()?, format).await,
            Command::Operator(command) => command.run(&api()?, format).await,
            Command::Osd { command: Some(command), .. } => command.run(&api()?, format).await,
            Command::Osd { command: None, daemon } => daemon.run(monitors).await,
            Command::Monitor { command: Some(command), .. } => command.run(&api()?, format).await,
            Command::Monitor { command: None, daemon } => daemon.run().await,
        }
    }
}

fn definition() -> clap::Command {
    let mut root = Cli::command();
    // The common options mean nothing to these commands, so keep them out of their help.
    let common = root.get_arguments().filter(|arg| arg.is_global_set());
    let hidden: Vec<Arg> = common.map(|arg| arg.clone().hide(true)).collect();
    for name in ["demo", "dev", "completions"] {
        root = root.mut_subcommand(name, |command| command.args(&hidden));
    }
    with_variables(root)
}

/// `--pg-num` has `SHOAL_PG_NUM`.
pub(crate) fn variable_of(flag: &str) -> String {
    format!("SHOAL_{}", flag.to_uppercase().replace('-', "_"))
}

/// Gives every flag its variable, unless it names another.
fn with_variables(command: clap::Command) -> clap::Command {
    command.mut_subcommands(with_variables).mut_args(|arg| {
        let Some(flag) = arg.get_long() else { return arg };
        let variable: &str = variable_of(flag).leak();
        let is_switch = matches!(arg.get_action(), ArgAction::SetTrue);
        let arg = if arg.get_env().is_some() { arg } else { arg.env(variable) };
        let arg = arg.hide_env_values(true);
        if is_switch { arg.value_parser(BoolishValueParser::new()) } else { arg }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commands(command: &clap::Command) -> Vec<&clap::Command> {
        std::iter::once(command).chain(command.get_subcommands().flat_map(commands)).collect()
    }

    fn parse(line: &str) -> Result<Cli, clap::Error> {
        Cli::from_arg_matches(&definition().try_get_matches_from(line.split_whitespace())?)
    }

    #[test]
    fn every_flag_has_help_and_a_variable() {
        definition().debug_assert();
        for command in commands(&definition()) {
            for arg in command.get_arguments() {
                assert!(arg.get_help().is_some(), "{command}: {}", arg.get_id());
                assert_eq!(arg.get_long().is_some(), arg.get_env().is_some(), "{}", arg.get_id());
            }
        }
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in commands(&definition()) {
            let help = command.get_after_help().unwrap_or_else(|| panic!("{command}")).to_string();
            for line in help.lines().skip(1) {
                let start = line.find("shoal ").unwrap_or_else(|| panic!("{line}"));
                let example = line[start..].split(['#', '|', '>']).next().unwrap();
                parse(example).unwrap_or_else(|error| panic!("{example}: {error}"));
            }
        }
    }

    #[test]
    fn common_options_go_before_or_after_the_command() {
        for line in ["shoal --monitors a,b:1 osd tree", "shoal osd tree --monitors a,b:1"] {
            assert_eq!(parse(line).unwrap().monitors, ["a:6789", "b:1"]);
        }
    }
}
