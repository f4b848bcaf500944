//! The JSON report. Within a version, fields may be added but never renamed or removed.

use std::time::Duration;

use anyhow::{Error, Result};
use serde::Serialize;
use shoal_map::{Epoch, OsdId};

use crate::failure::Cause;
use crate::plan::{Experiment, Fault};

const VERSION: u32 = 1;
const MAX_PROBLEMS: usize = 20;

/// What was not measured is `null`.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Report {
    version: u32,
    experiment: String,
    release: String,
    seed: u64,
    result: Outcome,
    cause: Option<Cause>,
    message: Option<String>,
    seconds: f64,
    pub(crate) epochs: Option<EpochRange>,
    /// The worst of any fault.
    #[serde(flatten)]
    times: Times,
    pub(crate) longest_write_stall_seconds: Option<f64>,
    objects_lost: Option<usize>,
    pub(crate) objects_checked: Option<usize>,
    pub(crate) copies_compared: Option<usize>,
    problems: Vec<String>,
    pub(crate) operations: Operations,
    undone: bool,
    pub(crate) undid_earlier_run: bool,
    pub(crate) faults: Vec<FaultReport>,
    /// Until this is so, a failure is a refusal.
    #[serde(skip)]
    pub(crate) has_begun: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Passed,
    #[default]
    Failed,
    Refused,
    Stopped,
}

#[derive(Debug, Serialize)]
pub(crate) struct EpochRange {
    pub(crate) first: Epoch,
    pub(crate) last: Epoch,
}

/// Each from the deletion of the pod.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Times {
    pub(crate) seconds_to_down: Option<f64>,
    pub(crate) seconds_to_out: Option<f64>,
    pub(crate) seconds_to_leader: Option<f64>,
    pub(crate) seconds_to_clean: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Operations {
    pub(crate) creates: u64,
    pub(crate) overwrites: u64,
    pub(crate) appends: u64,
    pub(crate) deletes: u64,
    pub(crate) reads: u64,
    /// Writes that timed out, and may have been applied.
    pub(crate) unknown: u64,
    /// Calls that timed out, and changed nothing.
    pub(crate) timed_out: u64,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct FaultReport {
    pub(crate) fault: Option<Fault>,
    pub(crate) passed: bool,
    pub(crate) pod: Option<String>,
    pub(crate) osd: Option<OsdId>,
    pub(crate) new_osd: Option<OsdId>,
    pub(crate) epochs: FaultEpochs,
    #[serde(flatten)]
    pub(crate) times: Times,
    pub(crate) pgs_remapped: usize,
    pub(crate) received: Option<Received>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct FaultEpochs {
    pub(crate) before: Option<Epoch>,
    pub(crate) down: Option<Epoch>,
    pub(crate) out: Option<Epoch>,
    pub(crate) clean: Option<Epoch>,
    pub(crate) up: Option<Epoch>,
    pub(crate) r#in: Option<Epoch>,
    pub(crate) purged: Option<Epoch>,
}

/// By the OSDs' own counters, which cover all pools.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Received {
    pub(crate) recovery_objects: u64,
    pub(crate) recovery_bytes: u64,
    pub(crate) backfill_objects: u64,
    pub(crate) backfill_bytes: u64,
}

impl Report {
    pub(crate) fn new(experiment: Experiment, release: &str, seed: u64) -> Self {
        let (experiment, release) = (experiment.to_string(), release.to_owned());
        Self { version: VERSION, experiment, release, seed, ..Self::default() }
    }

    /// That none was lost is known only once all have been read back.
    pub(crate) fn record_losses(&mut self, losses: Vec<String>) {
        let is_known = self.objects_checked.is_some() || !losses.is_empty();
        self.objects_lost = is_known.then_some(losses.len());
        self.record_problems(losses);
    }

    pub(crate) fn record_problems(&mut self, problems: Vec<String>) {
        self.problems.splice(..0, problems);
        self.problems.truncate(MAX_PROBLEMS);
    }

    /// Gives the run's error. A loss outranks whatever else went wrong.
    pub(crate) fn conclude(
        &mut self,
        played: Result<()>,
        undone: Result<()>,
        elapsed: Duration,
    ) -> Option<Error> {
        let loss = self.objects_lost.filter(|&lost| lost > 0).map(|lost| {
            let message = format!("objects lost: {lost}; the first, {}", self.problems[0]);
            Cause::DataLost.because(message)
        });
        self.undone = undone.is_ok();
        let leftover = undone.err().map(|error| {
            let message = format!("left for the next run to undo: {error:#}");
            Cause::NotUndone.because(message)
        });
        let errors: Vec<Error> = [loss, played.err(), leftover].into_iter().flatten().collect();
        let messages: Vec<String> = errors.iter().map(|error| format!("{error:#}")).collect();
        self.cause = errors.first().map(Cause::of);
        self.message = self.cause.map(|_| messages.join("; also, "));
        self.result = match self.cause {
            None => Outcome::Passed,
            Some(Cause::Signal) => Outcome::Stopped,
            Some(Cause::Unhealthy | Cause::CannotBear | Cause::AnotherRun | Cause::NotOurs)
                if !self.has_begun =>
            {
                Outcome::Refused
            }
            Some(_) => Outcome::Failed,
        };
        self.seconds = seconds(elapsed);
        let worst = |time: fn(&Times) -> Option<f64>| {
            self.faults.iter().filter_map(|fault| time(&fault.times)).reduce(f64::max)
        };
        self.times = Times {
            seconds_to_down: worst(|times| times.seconds_to_down),
            seconds_to_out: worst(|times| times.seconds_to_out),
            seconds_to_leader: worst(|times| times.seconds_to_leader),
            seconds_to_clean: worst(|times| times.seconds_to_clean),
        };
        Some(self.cause?.because(self.message.clone()?))
    }

    /// The reason of the last Kubernetes Event.
    pub(crate) fn reason(&self) -> String {
        format!("Chaos{:?}", self.result)
    }
}

/// To the millisecond.
pub(crate) fn seconds(duration: Duration) -> f64 {
    duration.as_millis() as f64 / 1000.0
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn concluded(played: Option<Cause>, is_undone: bool, edit: impl FnOnce(&mut Report)) -> Value {
        let mut report = Report::new(Experiment::LoseOsd, "shoal", 7);
        edit(&mut report);
        let played = played.map_or(Ok(()), |cause| Err(cause.because("why")));
        let error = report.conclude(played, Cause::Error.unless(is_undone, "no"), Duration::ZERO);
        assert_eq!(error.is_none(), report.result == Outcome::Passed);
        serde_json::to_value(report).unwrap()
    }

    fn ending(played: Option<Cause>, is_undone: bool, edit: impl FnOnce(&mut Report)) -> Value {
        let report = concluded(played, is_undone, edit);
        json!([report["result"], report["cause"]])
    }

    #[test]
    fn only_a_run_with_nothing_wrong_passes() {
        assert_eq!(ending(None, true, |_| {}), json!(["passed", null]));
        assert_eq!(ending(None, false, |_| {}), json!(["failed", "not_undone"]));
        assert_eq!(ending(Some(Cause::Signal), true, |_| {}), json!(["stopped", "signal"]));
        assert_eq!(ending(Some(Cause::NotOurs), true, |_| {}), json!(["refused", "not_ours"]));
        let begun = |report: &mut Report| report.has_begun = true;
        assert_eq!(ending(Some(Cause::NotOurs), true, begun), json!(["failed", "not_ours"]));
    }

    #[test]
    fn a_loss_outranks_everything() {
        for played in [None, Some(Cause::Signal), Some(Cause::NoConvergence)] {
            let lose = |report: &mut Report| report.record_losses(vec!["a is gone".into()]);
            assert_eq!(ending(played, false, lose), json!(["failed", "data_lost"]));
        }
    }

    #[test]
    fn no_loss_is_claimed_before_the_read_back() {
        for (checked, lost) in [(None, json!(null)), (Some(9), json!(0))] {
            let report = concluded(None, true, |report| {
                report.objects_checked = checked;
                report.record_losses(Vec::new());
            });
            assert_eq!(report["objects_lost"], lost);
        }
    }

    #[test]
    fn the_times_are_the_worst_of_any_fault() {
        let fault = |seconds_to_down| FaultReport {
            times: Times { seconds_to_down, ..Times::default() },
            ..FaultReport::default()
        };
        let faults = [Some(1.5), None, Some(0.5)].map(fault).into();
        let report = concluded(None, true, |report| report.faults = faults);
        assert_eq!(report["seconds_to_down"], 1.5);
        assert_eq!(report.get("seconds_to_out"), Some(&Value::Null));
    }
}
