//! The cluster's status, and the health checks in it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use shoal_map::{Epoch, OsdId, OsdMap, Time};
use shoal_protocol::api::{
    ClusterUsage, Health, HealthCheck, MonitorCounts, ObjectCounts, OsdCounts, PgCounts, Severity,
    Status,
};
use shoal_protocol::monitor::PgReport;
use shoal_protocol::pg::PgState;

use crate::statistics::{PgStatus, Statistics};
use crate::{Cluster, rules};

const MAX_DETAIL_LINES: usize = 50;
const MAX_LISTED: usize = 10;
const ERRORS: [&str; 4] = ["OSD_FULL", "OSD_SCRUB_ERRORS", "PG_DAMAGED", "OSD_AHEAD"];

pub(crate) fn status(
    now: Time,
    cluster: &Cluster,
    statistics: &Statistics,
    monitors: MonitorCounts,
    ahead: &[(&str, Epoch)],
) -> Status {
    let map = cluster.map();
    let pgs: Vec<PgStatus> = map.pgs().map(|pg| statistics.pg(cluster, pg)).collect();
    let total = |figure: fn(&PgReport) -> u64| sum(pgs.iter().map(|pg| pg.count(figure)));
    let mut by_state = BTreeMap::new();
    for pg in &pgs {
        *by_state.entry(pg.state).or_default() += 1;
    }
    let disks = map.osds().filter(|osd| osd.is_up).filter_map(|osd| statistics.osd(osd.id));

    let objects = sum(pgs.iter().map(|pg| pg.usage().objects));
    let stored_bytes = sum(pgs.iter().map(|pg| pg.usage().bytes));

    let mut checks = Checks::default();
    checks.monitors(&monitors);
    checks.osds(map);
    checks.ahead(ahead);
    checks.fullness(map, statistics);
    checks.pools(map);
    checks.pgs(map, &pgs);
    checks.stuck_healing(&pgs);
    checks.damage(&pgs);
    checks.objects(map, &pgs);
    let Checks(mut checks) = checks;
    checks.sort_by_key(|check| std::cmp::Reverse(check.severity));

    Status {
        cluster: map.cluster(),
        health: match checks.first().map(|check| check.severity) {
            None => Health::Ok,
            Some(Severity::Warn) => Health::Warn,
            Some(Severity::Error) => Health::Err,
        },
        checks,
        epoch: map.epoch(),
        monitors,
        osds: OsdCounts {
            total: map.osds().count(),
            up: map.osds().filter(|osd| osd.is_up).count(),
            r#in: map.osds().filter(|osd| osd.is_in).count(),
        },
        pools: map.pools().count(),
        pgs: PgCounts {
            total: pgs.len(),
            by_state: by_state.into_iter().map(|(state, pgs)| (state.to_string(), pgs)).collect(),
        },
        objects: ObjectCounts {
            total: objects,
            degraded: total(|report| report.degraded),
            misplaced: total(|report| report.misplaced),
            unfound: total(|report| report.unfound),
        },
        usage: ClusterUsage {
            stored_bytes,
            used_bytes: sum(disks.clone().map(|disk| disk.used_bytes)),
            capacity_bytes: sum(disks.map(|disk| disk.capacity_bytes)),
        },
        recovery: statistics.recovery_rate(now, total(|report| report.bytes_remaining)),
    }
}

#[derive(Default)]
struct Checks(Vec<HealthCheck>);

impl Checks {
    fn monitors(&mut self, monitors: &MonitorCounts) {
        let (total, quorum) = (monitors.total, &monitors.quorum);
        if quorum.len() < total {
            let summary = format!("{} of {total} monitors down", total - quorum.len());
            self.raise("MON_DOWN", summary, [format!("the quorum is {}", quorum.join(", "))]);
        }
        let (code, condition) = ("MON_PEERS_INCOMPLETE", "with an incomplete --peers");
        self.raise_for(code, &monitors.incomplete_peers, "monitor", condition, |address| {
            format!(
                "the monitor at {address} could found a second cluster if it lost its folder; \
                 restart it with a --peers of every monitor in `shoal monitor ls`"
            )
        });
    }

    fn osds(&mut self, map: &OsdMap) {
        // One that is also out holds nothing that the cluster counts on.
        let down: Vec<_> = map.osds().filter(|osd| osd.is_in && !osd.is_up).collect();
        self.raise_for("OSD_DOWN", &down, "OSD", "down", |osd| {
            format!("{} on {} is down since epoch {}", osd.id, osd.location.host, osd.down_at)
        });
        if !map.flags().is_empty() {
            let flags: Vec<_> = map.flags().iter().map(|flag| flag.name()).collect();
            let detail = flags.iter().map(|flag| format!("`shoal osd unset {flag}` clears {flag}"));
            self.raise("OSDMAP_FLAGS", format!("{} set", flags.join(", ")), detail);
        }
    }

    fn ahead(&mut self, ahead: &[(&str, Epoch)]) {
        self.raise_for("OSD_AHEAD", ahead, "OSD", "ahead of the monitors", |(who, seen)| {
            format!(
                "{who} has seen epoch {seen}, which these monitors never made, so it stays down; \
                 leave it running, and recover the monitors from lost quorum at a later epoch"
            )
        });
    }

    /// An OSD refuses the write that would take it past `full_ratio`, so it may be full short of that.
    fn fullness(&mut self, map: &OsdMap, statistics: &Statistics) {
        let mut unlisted: Vec<_> = (map.osds().filter(|osd| osd.is_up))
            .filter_map(|osd| Some((osd.id, statistics.osd(osd.id)?)))
            .map(|(id, disk)| {
                let used = disk.used_bytes as f64 / disk.capacity_bytes.max(1) as f64;
                (id, used, disk.is_refusing_writes)
            })
            .collect();
        let options = map.options();
        for (code, limit, condition) in [
            ("OSD_FULL", options.full_ratio, "full"),
            ("OSD_BACKFILLFULL", options.backfillfull_ratio, "too full for backfill"),
            ("OSD_NEARFULL", options.nearfull_ratio, "nearly full"),
        ] {
            let is_over =
                |&mut (_, used, is_refusing): &mut (OsdId, f64, bool)| is_refusing || used >= limit;
            let over: Vec<_> = unlisted.extract_if(.., is_over).collect();
            self.raise_for(code, &over, "OSD", condition, |(osd, used, _)| {
                format!("{osd} is {:.0}% full; add OSDs or delete objects", used * 100.0)
            });
        }
    }

    fn pools(&mut self, map: &OsdMap) {
        let osds = map.osds().filter(|osd| rules::takes_data(osd));
        let hosts: BTreeSet<_> =
            osds.clone().map(|osd| (&osd.location.zone, &osd.location.host)).collect();
        let (osds, hosts) = (osds.count(), hosts.len());

        let short: Vec<_> = map.pools().filter(|pool| osds < pool.size.into()).collect();
        if osds == 0 || !short.is_empty() {
            let summary = format!("only {} in; start more", counted(osds as u64, "OSD"));
            let detail = short.iter().map(|pool| format!("pool {} needs {}", pool.name, pool.size));
            self.raise("TOO_FEW_OSDS", summary, detail);
        }
        let is_wanted = map.options().mon_warn_on_shared_host == 1;
        let crowded: Vec<_> =
            map.pools().filter(|pool| is_wanted && hosts < osds.min(pool.size.into())).collect();
        self.raise_for("POOL_SHARED_HOST", &crowded, "pool", "with copies on one host", |pool| {
            format!(
                "pool {} keeps {} copies on {}; add hosts, or give each OSD its own --host if this \
                 is a trial on one machine",
                pool.name,
                pool.size,
                counted(hosts as u64, "host")
            )
        });
    }

    /// Every PG that is not active and clean falls under one of these.
    fn pgs(&mut self, map: &OsdMap, pgs: &[PgStatus]) {
        let is_inactive = |state: PgState| !state.contains(PgState::ACTIVE);
        let is_degraded = |state: PgState| {
            state.contains(PgState::DEGRADED) || state.contains(PgState::UNDERSIZED)
        };
        let is_unclean = |state: PgState| {
            !(is_inactive(state) || is_degraded(state) || state.contains(PgState::CLEAN))
        };
        for (code, applies, condition) in [
            ("PG_AVAILABILITY", &is_inactive as &dyn Fn(PgState) -> bool, "not serving"),
            ("PG_DEGRADED", &is_degraded, "short of copies"),
            ("PG_NOT_CLEAN", &is_unclean, "not clean"),
        ] {
            let found: Vec<_> = pgs.iter().filter(|pg| applies(pg.state)).collect();
            self.raise_for(code, &found, "PG", condition, |pg| {
                let line = format!("PG {} is {}, acting {:?}", pg.id, pg.state, pg.sets.acting);
                match pg.blocked_by(map).as_slice() {
                    awaited @ [_, ..] if awaited.iter().any(|&osd| !map.is_up(osd)) => {
                        format!("{line}, {}", waiting_for(map, awaited))
                    }
                    awaited @ [_, ..] => format!("{line}, waiting for {}", listed(awaited)),
                    [] if pg.state.contains(PgState::INCOMPLETE) => {
                        format!(
                            "{line}, and no OSD has a whole copy; see `shoal pg query {}`",
                            pg.id
                        )
                    }
                    [] => line,
                }
            });
        }
    }

    fn stuck_healing(&mut self, pgs: &[PgStatus]) {
        for (code, state, condition) in [
            ("PG_BACKFILL_FULL", PgState::BACKFILL_TOOFULL, "without room for backfill"),
            ("PG_RECOVERY_FULL", PgState::RECOVERY_TOOFULL, "without room for recovery"),
        ] {
            let found: Vec<_> = pgs.iter().filter(|pg| pg.state.contains(state)).collect();
            self.raise_for(code, &found, "PG", condition, |PgStatus { id, state, sets, .. }| {
                format!(
                    "PG {id} is {state}, up {:?}; add OSDs, delete objects, or move data off the \
                     fullest with `shoal osd reweight`",
                    sets.up
                )
            });
        }
    }

    fn damage(&mut self, pgs: &[PgStatus]) {
        self.raise_total(
            "OSD_SCRUB_ERRORS",
            pgs,
            |it| it.scrub_errors,
            "inconsistent",
            |pg| format!("; `shoal pg query {}` names them", pg.id),
        );
        let is_damaged = |pg: &&PgStatus| {
            pg.state.contains(PgState::INCONSISTENT) || pg.count(|it| it.scrub_errors) > 0
        };
        let damaged: Vec<_> = pgs.iter().filter(is_damaged).collect();
        self.raise_for("PG_DAMAGED", &damaged, "PG", "with copies that differ", |pg| {
            format!("PG {0} is {1}; run `shoal pg repair {0}`", pg.id, pg.state)
        });
    }

    fn objects(&mut self, map: &OsdMap, pgs: &[PgStatus]) {
        self.raise_total(
            "OBJECT_MISPLACED",
            pgs,
            |it| it.misplaced,
            "misplaced",
            |_| String::new(),
        );
        self.raise_total(
            "OBJECT_UNFOUND",
            pgs,
            |it| it.unfound,
            "unfound",
            |pg| match pg.blocked_by(map).as_slice() {
                [] => format!(
                    ", and no OSD is left to ask; give them up with `shoal pg mark-unfound-lost \
                     {} revert`",
                    pg.id
                ),
                awaited => format!(", {}", waiting_for(map, awaited)),
            },
        );
    }

    fn raise_total(
        &mut self,
        code: &str,
        pgs: &[PgStatus],
        figure: fn(&PgReport) -> u64,
        condition: &str,
        advice: impl Fn(&PgStatus) -> String,
    ) {
        let noun = if code == "OBJECT_MISPLACED" { "replica" } else { "object" };
        let found = pgs.iter().map(|pg| (pg, pg.count(figure))).filter(|&(_, count)| count > 0);
        let total = sum(found.clone().map(|(_, count)| count));
        if total > 0 {
            let detail = found
                .map(|(pg, count)| format!("PG {} has {count} {condition}{}", pg.id, advice(pg)));
            self.raise(code, format!("{} {condition}", counted(total, noun)), detail);
        }
    }

    fn raise_for<I>(
        &mut self,
        code: &str,
        items: &[I],
        noun: &str,
        condition: &str,
        line: impl Fn(&I) -> String,
    ) {
        if !items.is_empty() {
            let summary = format!("{} {condition}", counted(items.len() as u64, noun));
            self.raise(code, summary, items.iter().map(line));
        }
    }

    fn raise(&mut self, code: &str, summary: String, detail: impl IntoIterator<Item = String>) {
        let severity = if ERRORS.contains(&code) { Severity::Error } else { Severity::Warn };
        let detail = detail.into_iter().take(MAX_DETAIL_LINES).collect();
        self.0.push(HealthCheck { code: code.to_owned(), severity, summary, detail });
    }
}

fn waiting_for(map: &OsdMap, awaited: &[OsdId]) -> String {
    let waiting = format!("waiting for {}", listed(awaited));
    match awaited.iter().find(|&&osd| !map.is_up(osd) && map.may_return(osd)) {
        Some(osd) => format!(
            "{waiting}; start {osd}, or if its data is gone for good, run `shoal osd lost {}`",
            osd.0
        ),
        None => format!("{waiting}; see `shoal osd tree`"),
    }
}

pub(crate) fn listed(items: &[impl Display]) -> String {
    let shown: Vec<_> = items.iter().take(MAX_LISTED).map(ToString::to_string).collect();
    match items.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The figures come from other processes, so they must not be able to overflow.
fn sum(figures: impl Iterator<Item = u64>) -> u64 {
    figures.fold(0, u64::saturating_add)
}
