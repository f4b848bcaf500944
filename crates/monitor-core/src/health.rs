//! The health checks. Their codes are Ceph's, wherever Ceph has one that fits.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{Epoch, OsdId, OsdMap, Pool};
use shoal_protocol::api::{Cause, HealthCheck, MonitorCounts, Severity};
use shoal_protocol::pg::PgState;
use shoal_protocol::report::PgReport;

use crate::insight::{Insight, STALLED_AFTER};
use crate::rules;
use crate::statistics::PgStatus;
use crate::words::{counted, listed, percent};

const MAX_DETAIL_LINES: usize = 50;
/// By then an OSD that all its peers miss has been marked down.
const UNREACHABLE_AFTER: Duration = Duration::from_secs(3);

/// Every check that can be raised.
pub const HEALTH_CODES: &[(&str, Severity)] = &[
    ("MON_DOWN", Severity::Warn),
    ("MON_PEERS_INCOMPLETE", Severity::Warn),
    ("OSD_DOWN", Severity::Warn),
    ("OSD_UNREACHABLE", Severity::Warn),
    ("OSD_AHEAD", Severity::Error),
    ("OSDMAP_FLAGS", Severity::Warn),
    ("OSD_FULL", Severity::Error),
    ("OSD_BACKFILLFULL", Severity::Warn),
    ("OSD_NEARFULL", Severity::Warn),
    ("TOO_FEW_OSDS", Severity::Warn),
    ("POOL_SHARED_HOST", Severity::Warn),
    ("PG_AVAILABILITY", Severity::Warn),
    ("PG_DEGRADED", Severity::Warn),
    ("PG_NOT_CLEAN", Severity::Warn),
    ("PG_BACKFILL_FULL", Severity::Warn),
    ("PG_RECOVERY_FULL", Severity::Warn),
    ("SLOW_OPS", Severity::Warn),
    ("OSD_SCRUB_ERRORS", Severity::Error),
    ("PG_DAMAGED", Severity::Error),
    ("OBJECT_MISPLACED", Severity::Warn),
    ("OBJECT_UNFOUND", Severity::Warn),
];

/// The errors first.
pub(crate) fn checks(
    insight: &Insight,
    pgs: &[PgStatus],
    monitors: &MonitorCounts,
) -> Vec<HealthCheck> {
    let mut checks = Checks::default();
    checks.monitors(monitors);
    checks.osds(insight.map);
    checks.unreachable(insight);
    checks.ahead(&insight.ahead);
    checks.fullness(insight);
    checks.pools(insight.map);
    checks.pgs(insight, pgs);
    checks.objects(insight, pgs);
    let Checks(mut checks) = checks;
    checks.sort_by_key(|check| Reverse(check.severity));
    checks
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

    fn unreachable(&mut self, insight: &Insight) {
        let mut reporters = BTreeMap::<OsdId, Vec<OsdId>>::new();
        for (&(from, to), _) in insight.unreachable.iter().filter(|it| *it.1 >= UNREACHABLE_AFTER) {
            reporters.entry(to).or_default().push(from);
        }
        let osds = Vec::from_iter(reporters);
        self.raise_for("OSD_UNREACHABLE", &osds, "OSD", "up but unreachable", |(osd, from)| {
            format!("{osd} is marked up, but {} cannot reach it; check the network", listed(from))
        });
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
    fn fullness(&mut self, insight: &Insight) {
        let mut unlisted: Vec<_> = insight
            .running()
            .map(|(id, disk)| (id, disk.used_ratio(), disk.is_refusing_writes))
            .collect();
        let options = insight.map.options();
        for (code, limit, condition) in [
            ("OSD_FULL", options.full_ratio, "full"),
            ("OSD_BACKFILLFULL", options.backfillfull_ratio, "too full for backfill"),
            ("OSD_NEARFULL", options.nearfull_ratio, "nearly full"),
        ] {
            let is_over =
                |&mut (_, used, is_refusing): &mut (OsdId, f64, bool)| is_refusing || used >= limit;
            let over: Vec<_> = unlisted.extract_if(.., is_over).collect();
            self.raise_for(code, &over, "OSD", condition, |(osd, used, _)| {
                format!("{osd} is {} full; add OSDs or delete objects", percent(*used))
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
            let summary = match osds {
                0 => "no OSD is in; start some".to_owned(),
                _ => format!("only {} in; start more", counted(osds, "OSD")),
            };
            let detail = short.iter().map(|pool| format!("pool {} needs {}", pool.name, pool.size));
            self.raise("TOO_FEW_OSDS", summary, detail);
        }
        let is_wanted = map.options().mon_warn_on_shared_host == 1;
        // Shards may share hosts, so long as the loss of one leaves enough.
        let hosts_wanted =
            |pool: &Pool| pool.erasure.map_or(pool.size, |it| pool.size.div_ceil(it.m));
        let crowded: Vec<_> = map
            .pools()
            .filter(|pool| is_wanted && hosts < osds.min(hosts_wanted(pool).into()))
            .collect();
        self.raise_for("POOL_SHARED_HOST", &crowded, "pool", "with copies on one host", |pool| {
            format!(
                "pool {} keeps {} on {}; add hosts, or give each OSD its own --host if this \
                 is a trial on one machine",
                pool.name,
                counted(pool.size, if pool.erasure.is_some() { "shard" } else { "copy" }),
                counted(hosts, "host")
            )
        });
    }

    /// Every PG that is not active and clean falls under one of the first three.
    fn pgs(&mut self, insight: &Insight, pgs: &[PgStatus]) {
        let mut raise = |code, condition, causes: &[Cause], applies: &dyn Fn(&PgStatus) -> bool| {
            let found: Vec<_> = pgs.iter().filter(|pg| applies(pg)).collect();
            self.raise_for(code, &found, "PG", condition, |pg| insight.line_on(pg, causes));
        };
        let is = |state| move |pg: &PgStatus| pg.state.contains(state);
        let is_short = |pg: &PgStatus| is(PgState::DEGRADED)(pg) || is(PgState::UNDERSIZED)(pg);
        raise("PG_AVAILABILITY", "not serving", &[], &|pg| !is(PgState::ACTIVE)(pg));
        raise("PG_DEGRADED", "short of copies", &[], &is_short);
        raise("PG_NOT_CLEAN", "not clean", &[], &|pg| {
            is(PgState::ACTIVE)(pg) && !is_short(pg) && !is(PgState::CLEAN)(pg)
        });
        let (cause, state) = (Cause::BackfillTooFull, PgState::BACKFILL_TOOFULL);
        raise("PG_BACKFILL_FULL", "without room for backfill", &[cause], &is(state));
        let (cause, state) = (Cause::RecoveryTooFull, PgState::RECOVERY_TOOFULL);
        raise("PG_RECOVERY_FULL", "without room for recovery", &[cause], &is(state));
        raise("SLOW_OPS", "held up by a slow OSD", &[], &|pg| {
            pg.current().and_then(|it| it.lag.as_ref()).is_some_and(|lag| lag.age >= STALLED_AFTER)
        });
    }

    fn objects(&mut self, insight: &Insight, pgs: &[PgStatus]) {
        let mut raise =
            |code, noun, condition, figure: fn(&PgReport) -> u64, cause: Option<Cause>| {
                let found =
                    pgs.iter().map(|pg| (pg, pg.count(figure))).filter(|&(_, count)| count > 0);
                let total = found.clone().map(|(_, count)| count).fold(0, u64::saturating_add);
                let detail = found.map(|(pg, count)| match cause {
                    Some(cause) => insight.line_on(pg, &[cause]),
                    None => format!("PG {} has {count} {condition}", pg.id),
                });
                if total > 0 {
                    self.raise(code, format!("{} {condition}", counted(total, noun)), detail);
                }
            };
        raise("OSD_SCRUB_ERRORS", "object", "inconsistent", |it| it.scrub_errors, None);
        raise("OBJECT_MISPLACED", "copy", "misplaced", |it| it.misplaced, None);
        raise("OBJECT_UNFOUND", "object", "unfound", |it| it.unfound, Some(Cause::Unfound));
        let is_damaged = |pg: &&PgStatus| {
            pg.state.contains(PgState::INCONSISTENT) || pg.count(|it| it.scrub_errors) > 0
        };
        let damaged: Vec<_> = pgs.iter().filter(is_damaged).collect();
        self.raise_for("PG_DAMAGED", &damaged, "PG", "with copies that differ", |pg| {
            format!(
                "PG {0} is {1}; `shoal pg query {0}` names the objects; run `shoal pg repair {0}`",
                pg.id, pg.state
            )
        });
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
            let summary = format!("{} {condition}", counted(items.len(), noun));
            self.raise(code, summary, items.iter().map(line));
        }
    }

    fn raise(&mut self, code: &str, summary: String, detail: impl IntoIterator<Item = String>) {
        let listed = HEALTH_CODES.iter().find(|it| it.0 == code);
        let &(_, severity) = listed.expect("every code is listed");
        let detail = detail.into_iter().take(MAX_DETAIL_LINES).collect();
        self.0.push(HealthCheck { code: code.to_owned(), severity, summary, detail });
    }
}
