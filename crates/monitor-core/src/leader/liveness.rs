//! The failure policy: when an OSD is marked down, marked out, or held back from booting.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{Change, DownReason, Flag, Increment, Osd, OsdId, OsdMap, Time};
use shoal_protocol::monitor::{Failure, Incarnation};

use super::clock::Clock;
use crate::{Request, rules};

/// Leaves a second of the promised ten to commit the change.
const SILENCE_LIMIT: Duration = Duration::from_secs(9);
/// Two missed reports. An OSD this quiet, which a peer also misses, is no longer a witness.
const WITNESS_SILENCE: Duration = Duration::from_millis(2500);
const ACCUSATION_LIFETIME: Duration = Duration::from_secs(3);
const WITNESSES_WANTED: usize = 2;

/// Failures belong to one streak while each follows the last within this time.
const FLAP_WINDOW: Duration = Duration::from_secs(60);
/// How long after each failure of a streak the OSD may boot. The last one repeats.
const HOLD_SECONDS: [u64; 5] = [0, 0, 2, 4, 8];

#[derive(Debug, Default)]
pub(super) struct Liveness {
    osds: BTreeMap<OsdId, Watch>,
    /// By reporter.
    accusations: BTreeMap<Incarnation, Accusations>,
}

/// Zero is the start of this leader's term, so every clock starts afresh with it.
#[derive(Clone, Copy, Debug, Default)]
struct Watch {
    heard: Time,
    down_and_in_since: Time,
    failure_streak: usize,
    failed: Time,
}

#[derive(Debug)]
struct Accusations {
    lapse: Time,
    /// Each with when it was first made.
    targets: BTreeMap<Incarnation, (Failure, Time)>,
}

/// For each accused OSD, who reports what.
type Charges = BTreeMap<OsdId, BTreeMap<OsdId, Failure>>;

impl Liveness {
    pub(super) fn observe(&mut self, now: Time, increment: &Increment) {
        for change in &increment.changes {
            match *change {
                Change::Boot { osd, .. } => self.heard(now, osd),
                Change::In { osd } => self.osds.entry(osd).or_default().down_and_in_since = now,
                Change::Down { osd, reason } => {
                    let watch = self.osds.entry(osd).or_default();
                    watch.down_and_in_since = now;
                    if !matches!(reason, DownReason::Stopped | DownReason::Operator) {
                        let continues = now.since(watch.failed) < FLAP_WINDOW;
                        watch.failure_streak = if continues { watch.failure_streak + 1 } else { 1 };
                        watch.failed = now;
                    }
                }
                Change::Purge { osd } => _ = self.osds.remove(&osd),
                _ => {}
            }
        }
    }

    pub(super) fn heard(&mut self, now: Time, osd: OsdId) {
        self.osds.entry(osd).or_default().heard = now;
    }

    pub(super) fn accuse(
        &mut self,
        now: Time,
        map: &OsdMap,
        reporter: Incarnation,
        failures: Vec<(Incarnation, Failure)>,
    ) {
        let earlier = self.accusations.get(&reporter);
        let since = |target| earlier.and_then(|it| it.targets.get(&target)).map_or(now, |it| it.1);
        let targets = (failures.into_iter())
            .filter(|&(target, _)| target.osd != reporter.osd && rules::is_running(map, target))
            .map(|(target, failure)| (target, (failure, since(target))))
            .collect();
        self.accusations
            .insert(reporter, Accusations { lapse: now + ACCUSATION_LIFETIME, targets });
    }

    /// For how long each running OSD has said that it cannot reach another, by reporter and target.
    pub(super) fn unreachable(
        &self,
        now: Time,
        map: &OsdMap,
    ) -> BTreeMap<(OsdId, OsdId), Duration> {
        (self.accusations.iter())
            .filter(|(reporter, it)| rules::is_running(map, **reporter) && it.lapse > now)
            .flat_map(|(reporter, it)| it.targets.iter().map(move |target| (reporter, target)))
            .filter(|(_, (target, _))| rules::is_running(map, **target))
            .map(|(from, (to, &(_, since)))| ((from.osd, to.osd), now.since(since)))
            .collect()
    }

    /// What counts towards marking out each OSD that is down and in.
    pub(super) fn down_for(&self, now: Time, map: &OsdMap) -> BTreeMap<OsdId, Duration> {
        let down = map.osds().filter(|osd| osd.is_in && !osd.is_up);
        down.map(|osd| (osd.id, now.since(self.watch(osd.id).down_and_in_since))).collect()
    }

    pub(super) fn may_boot(&self, clock: &mut Clock, osd: OsdId) -> bool {
        let Watch { failure_streak, failed, .. } = self.watch(osd);
        let hold = HOLD_SECONDS[failure_streak.clamp(1, HOLD_SECONDS.len()) - 1];
        clock.has_reached(failed + Duration::from_secs(hold))
    }

    pub(super) fn downs(&mut self, clock: &mut Clock, map: &OsdMap) -> Vec<Request> {
        self.accusations.retain(|&reporter, accusations| {
            rules::is_running(map, reporter) && accusations.lapse > clock.now()
        });
        if map.has_flag(Flag::NoDown) {
            return Vec::new();
        }
        let mut downs: BTreeMap<OsdId, DownReason> = (map.osds())
            .filter(|osd| osd.is_up && clock.has_reached(self.watch(osd.id).heard + SILENCE_LIMIT))
            .map(|osd| (osd.id, DownReason::SilentToMonitors))
            .collect();
        // One at a time, because the word of an OSD that is going down no longer counts.
        while let Some((osd, reason)) = self.most_clearly_failed(clock, map, &downs) {
            downs.insert(osd, reason);
        }
        let request = |(osd, reason)| {
            let target = Incarnation { osd, up_from: map.running_since(osd)? };
            Some(Request::Down { target, reason })
        };
        downs.into_iter().filter_map(request).collect()
    }

    /// Those whose time has come. The rules may still forbid them.
    pub(super) fn outs(&self, clock: &mut Clock, map: &OsdMap) -> Vec<Request> {
        let interval = map.options().mon_osd_down_out_interval;
        let due = |osd: &Osd| {
            let since = self.watch(osd.id).down_and_in_since;
            let down_for = clock.now().since(since);
            let request = Request::AutoOut { osd: osd.id, down_at: osd.down_at, down_for };
            clock.has_reached(since + interval).then_some(request)
        };
        map.osds().filter(|osd| osd.is_in && !osd.is_up).filter_map(due).collect()
    }

    fn most_clearly_failed(
        &self,
        clock: &mut Clock,
        map: &OsdMap,
        going_down: &BTreeMap<OsdId, DownReason>,
    ) -> Option<(OsdId, DownReason)> {
        let remains = |osd| !going_down.contains_key(&osd);
        let mut charges = Charges::new();
        for (reporter, accusations) in &self.accusations {
            for (&target, &(failure, _)) in &accusations.targets {
                if remains(reporter.osd) && remains(target.osd) && rules::is_running(map, target) {
                    charges.entry(target.osd).or_default().insert(reporter.osd, failure);
                }
            }
        }
        if charges.is_empty() {
            return None;
        }
        // When several die at once, none of them can report the others. An OSD that is merely
        // cut off gains nothing by this, since the monitor still hears those that it accuses.
        let mut seems_dead = |osd| {
            charges.contains_key(&osd) && clock.has_reached(self.watch(osd).heard + WITNESS_SILENCE)
        };
        let witnesses: Vec<&Osd> =
            map.osds().filter(|osd| osd.is_up && remains(osd.id) && !seems_dead(osd.id)).collect();

        let (&osd, reports) = (charges.iter())
            .filter(|(id, reports)| {
                map.osd(**id).is_some_and(|target| is_proven(target, reports, &witnesses))
            })
            .max_by_key(|(id, reports)| {
                (reports.len(), std::cmp::Reverse(self.watch(**id).heard))
            })?;
        let refused = reports.values().any(|&failure| failure == Failure::Refused);
        Some((
            osd,
            if refused { DownReason::RefusedConnections } else { DownReason::SilentToPeers },
        ))
    }

    fn watch(&self, osd: OsdId) -> Watch {
        self.osds.get(&osd).copied().unwrap_or_default()
    }
}

/// Wants two reporters and two other hosts, or as many of each as there are.
fn is_proven(target: &Osd, reports: &BTreeMap<OsdId, Failure>, witnesses: &[&Osd]) -> bool {
    let count = |only_reporters: bool| {
        let osds = (witnesses.iter()).filter(|osd| {
            osd.id != target.id && (!only_reporters || reports.contains_key(&osd.id))
        });
        let mut seen = BTreeSet::new();
        let hosts = (osds.clone().map(|osd| &osd.location))
            .filter(|&it| *it != target.location && seen.insert((&it.zone, &it.host)));
        (osds.take(WITNESSES_WANTED).count(), hosts.take(WITNESSES_WANTED).count())
    };
    let reporting = count(true);
    reporting.0 > 0 && reporting == count(false)
}
