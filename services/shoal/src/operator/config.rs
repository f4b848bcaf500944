//! `shoal config`.

use anyhow::{Context, Result};
use clap::Subcommand;
use shoal_admin::{Api, Method};
use shoal_map::{OptionKind, OptionSpec};
use shoal_protocol::api::Config;

use super::show_applied;
use crate::cli::examples;
use crate::output::{Format, table};
use crate::parse;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List every option with its value
    #[command(after_help = examples!("shoal config ls"))]
    Ls,
    /// Show one option's value
    #[command(after_help = examples!("shoal config get osd_max_backfills"))]
    Get {
        /// The option
        #[arg(value_parser = OptionSpec::find)]
        option: &'static OptionSpec,
    },
    /// Change an option on every daemon, at once
    #[command(after_help = examples!(
        "shoal config set mon_osd_down_out_interval 10m",
        "shoal config set osd_recovery_max_chunk 4MiB",
        "shoal config set nearfull_ratio 80%",
    ))]
    Set {
        /// The option
        #[arg(value_parser = OptionSpec::find)]
        option: &'static OptionSpec,
        /// A number, with a unit where one fits; a bare duration is in seconds
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
    /// Return an option to its default
    #[command(after_help = examples!("shoal config reset osd_recovery_sleep"))]
    Reset {
        /// The option
        #[arg(value_parser = OptionSpec::find)]
        option: &'static OptionSpec,
    },
}

impl Command {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let route = |option: &OptionSpec| format!("/v1/config/{}", option.name);
        let (option, value, applied) = match self {
            Self::Ls => return format.show(&api.get("/v1/config").await?, describe),
            Self::Get { option } => {
                let config: Config = api.get("/v1/config").await?;
                let value = config.get(option.name).context("the cluster has no such option")?;
                return format.show(value, |value| written(option, value.as_f64().unwrap_or(0.0)));
            }
            Self::Set { option, value } => {
                let value = read(option, &value)?;
                (option, value, api.put(&route(option), value).await?)
            }
            Self::Reset { option } => {
                (option, option.default, api.apply(Method::DELETE, &route(option)).await?)
            }
        };
        show_applied(format, &applied, &format!("{} is {}", option.name, written(option, value)))
    }
}

fn describe(config: &Config) -> String {
    let rows = OptionSpec::ALL.iter().filter_map(|option| {
        let value = config.get(option.name)?.as_f64()?;
        let default = (value != option.default).then(|| written(option, option.default));
        Some([option.name.to_owned(), written(option, value), default.unwrap_or_default()])
    });
    table(["OPTION", "VALUE", "CHANGED FROM"], rows)
}

pub(crate) fn read(option: &'static OptionSpec, text: &str) -> Result<f64> {
    let (with_unit, example) = match option.kind {
        OptionKind::Count => (None, "4"),
        OptionKind::Bytes => (parse::size(text).ok().map(|bytes| bytes as f64), "4MiB"),
        OptionKind::Seconds => (
            humantime::parse_duration(text).ok().map(|time| time.as_secs_f64()),
            "30, 250ms or 10m",
        ),
        OptionKind::Ratio => {
            let percent = text.strip_suffix('%').and_then(|number| number.parse::<f64>().ok());
            (percent.map(|percent| percent / 100.0), "0.85 or 85%")
        }
    };
    let value = text.parse().ok().or(with_unit);
    let value = value.with_context(|| {
        format!("{} takes a value such as {example}, not {text:?}", option.name)
    })?;
    option.encode(value)?;
    Ok(value)
}

/// In the largest unit that keeps it exact, so that `set` takes what `get` prints.
fn written(option: &OptionSpec, value: f64) -> String {
    let units: &[(f64, &str)] = match option.kind {
        OptionKind::Count | OptionKind::Ratio => &[],
        OptionKind::Bytes => &[(1_048_576.0, "MiB"), (1024.0, "KiB")],
        OptionKind::Seconds => {
            &[(86_400.0, "d"), (3600.0, "h"), (60.0, "m"), (1.0, "s"), (1e-3, "ms")]
        }
    };
    let exact = units.iter().find(|(unit, _)| value >= *unit && (value / unit).fract() == 0.0);
    exact.map_or(value.to_string(), |(unit, name)| format!("{}{name}", value / unit))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(name: &str, text: &str) -> Option<f64> {
        read(OptionSpec::find(name).unwrap(), text).ok()
    }

    #[test]
    fn a_unit_is_taken_only_where_it_fits() {
        assert_eq!(value("mon_osd_down_out_interval", "10m"), Some(600.0));
        assert_eq!(value("osd_recovery_sleep", "250ms"), Some(0.25));
        assert_eq!(value("osd_recovery_sleep", "1.5"), Some(1.5));
        assert_eq!(value("osd_recovery_max_chunk", "4MiB"), Some(4_194_304.0));
        assert_eq!(value("nearfull_ratio", "80%"), Some(0.8));
        for text in ["10m", "4MiB", "5%", "1.5", "-1", "nan", "inf", ""] {
            assert_eq!(value("osd_max_backfills", text), None, "{text}");
        }
        assert_eq!(value("osd_recovery_sleep", "4MiB"), None);
    }

    #[test]
    fn what_is_printed_reads_back() {
        for option in OptionSpec::ALL {
            for value in [option.default, option.min, option.max] {
                assert_eq!(read(option, &written(option, value)).unwrap(), value, "{option:?}");
            }
        }
    }

    #[test]
    fn the_manual_has_every_option_as_it_is() {
        let manual = include_str!("../../../../docs/options.md");
        let (_, section) = manual.split_once("## Cluster options").unwrap();
        let rows: Vec<&str> = section.lines().filter(|line| line.starts_with("| `")).collect();
        let row = |option: &OptionSpec| {
            let [default, min, max] =
                [option.default, option.min, option.max].map(|value| written(option, value));
            format!("| `{}` | {default} | {min} to {max} | {} |", option.name, option.help)
        };
        let expected: Vec<String> = OptionSpec::ALL.iter().map(row).collect();
        assert!(rows == expected, "docs/options.md should have:\n{}", expected.join("\n"));
    }
}
