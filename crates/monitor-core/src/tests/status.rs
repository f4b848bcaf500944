use shoal_protocol::api::{Cause, Health, MonitorCounts, Status};

use shoal_protocol::pg::RecoveryKind;
use shoal_protocol::report::Pace;

use super::*;

pub(super) fn clean() -> PgState {
    PgState::ACTIVE | PgState::CLEAN
}

impl Rig {
    pub(super) fn healthy() -> Self {
        let mut rig = Self::with_pg("abc", &[0, 1]);
        rig.report(0, rig.pg_report(clean()));
        rig
    }

    fn status(&self) -> Status {
        self.insight().status(MonitorCounts::default())
    }

    pub(super) fn codes(&self) -> Vec<String> {
        self.status().checks.into_iter().map(|check| check.code).collect()
    }

    fn detail(&self, code: &str) -> String {
        self.status().checks.into_iter().find(|check| check.code == code).unwrap().detail.remove(0)
    }

    fn shown(&self) -> (String, u64) {
        let pg = self.insight().pgs().remove(0);
        (pg.state, pg.objects)
    }
}

#[test]
fn a_state_lasts_for_its_interval_and_the_counts_outlast_it() {
    let mut rig = Rig::healthy();
    rig.boot(2);
    assert_eq!((rig.status().health, rig.status().objects.total), (Health::Ok, 7));

    let late = rig.report_of(vec![rig.pg_report(clean())]);
    rig.tell(1, OsdRequest::Stopping);
    rig.boot(1);
    rig.tell(0, OsdRequest::Report(late));
    assert_eq!(rig.shown(), ("peering".to_owned(), 7));

    rig.report(0, PgReport { usage: None, ..rig.pg_report(PgState::DOWN) });
    assert_eq!(rig.shown(), ("down".to_owned(), 7));
    rig.new_term();
    let held = Usage { objects: 7, bytes: 0 };
    rig.report(0, PgReport { usage: None, held, ..rig.pg_report(PgState::PEERING) });
    assert_eq!(rig.shown(), ("peering".to_owned(), 7));

    rig.tell(0, OsdRequest::Stopping);
    rig.tell(1, OsdRequest::Stopping);
    assert_eq!(rig.shown(), ("stale".to_owned(), 7));
    assert_eq!(rig.insight().pg_query(PG).unwrap().blocked_by, ids(&[0, 1]));
}

#[test]
fn only_the_primarys_newest_report_counts() {
    let mut rig = Rig::with_pg("abc", &[0, 1]);
    let first = rig.report_of(vec![rig.pg_report(PgState::ACTIVATING)]);
    let second = rig.report_of(vec![rig.pg_report(PgState::ACTIVE)]);
    let about_other_pgs = rig.report_of(Vec::new());
    for report in [about_other_pgs, second, first] {
        rig.tell(0, OsdRequest::Report(report));
    }
    rig.report(1, rig.pg_report(clean()));
    assert_eq!(rig.shown().0, "active");
}

#[test]
fn a_report_from_ahead_waits_for_its_epoch() {
    let mut rig = Rig::with_pg("abc", &[0, 1]);
    rig.queue(0, OsdRequest::Stopping);
    let committed_elsewhere = rig.poll().unwrap();
    let report = rig.report_of(vec![rig.pg_report(PgState::ACTIVE)]);
    rig.queue(1, OsdRequest::Report(Report { epoch: rig.epoch().next(), ..report }));
    assert_eq!(rig.shown().0, "peering");
    rig.finish(&committed_elsewhere);
    rig.settle();
    assert_eq!(rig.shown().0, "active");
}

#[test]
fn health_is_ok_only_when_every_pg_is_active_and_clean() {
    let mut rig = Rig::healthy();
    for &(first, _) in PgState::ALL {
        for &(second, _) in PgState::ALL {
            rig.report(0, rig.pg_report(first | second));
            assert_eq!(rig.status().health == Health::Ok, first | second == clean());
        }
    }
    rig.report(0, rig.pg_report(clean() | PgState::SCRUBBING | PgState::DEEP));
    assert_eq!(rig.status().health, Health::Ok);
    rig.report(0, rig.pg_report(clean()));
    rig.new_term();
    assert_eq!(rig.codes(), ["PG_AVAILABILITY"]);
}

#[test]
fn troubles_of_pgs_and_objects_have_their_codes() {
    let mut rig = Rig::healthy();
    rig.report(0, PgReport { misplaced: 3, ..rig.pg_report(PgState::ACTIVE | PgState::REMAPPED) });
    assert_eq!(rig.codes(), ["PG_NOT_CLEAN", "OBJECT_MISPLACED"]);
    let state = PgState::ACTIVE | PgState::DEGRADED;
    rig.report(0, PgReport { degraded: 2, unfound: 1, ..rig.pg_report(state) });
    assert_eq!(rig.codes(), ["PG_DEGRADED", "OBJECT_UNFOUND"]);
    let status = rig.status();
    assert_eq!((status.objects.degraded, status.objects.unfound), (2, 1));
    assert_eq!(status.pgs.by_state, [("active+degraded".to_owned(), 1)].into());
}

#[test]
fn troubles_of_daemons_have_their_codes() {
    let mut rig = Rig::healthy();
    rig.tell(2, OsdRequest::Stopping);
    rig.flag(Flag::NoOut, true);
    assert_eq!(rig.codes(), ["OSD_DOWN", "OSDMAP_FLAGS"]);
    rig.flag(Flag::NoOut, false);
    rig.operate(OperatorRequest::Out(OsdId(2))).unwrap();
    assert_eq!(rig.status().health, Health::Ok);

    let monitors =
        MonitorCounts { total: 3, quorum: vec!["a".into(), "b".into()], ..Default::default() };
    assert_eq!(rig.insight().status(monitors).checks[0].code, "MON_DOWN");

    for (used_bytes, code) in [(85, "OSD_NEARFULL"), (90, "OSD_BACKFILLFULL"), (95, "OSD_FULL")] {
        let report = Report { used_bytes, ..rig.report_of(Vec::new()) };
        rig.tell(1, OsdRequest::Report(report));
        assert_eq!(rig.codes(), [code]);
    }
    assert_eq!(rig.status().health, Health::Err);
}

#[test]
fn too_few_osds_or_hosts_are_told_apart() {
    for (hosts, expected) in [("ab", "TOO_FEW_OSDS"), ("aaa", "POOL_SHARED_HOST")] {
        let mut rig = Rig::new(hosts);
        rig.put_pool("data", PoolSettings::default()).unwrap();
        assert_eq!(rig.codes(), [expected, "PG_AVAILABILITY"]);
    }
    assert_eq!(Rig::new("").codes(), ["TOO_FEW_OSDS"]);
}

#[test]
fn progress_follows_the_reports_and_starts_again_after_a_lull() {
    let mut rig = Rig::healthy();
    let lacks = |rig: &mut Rig, bytes| {
        let wait = Wait::Healing { kind: RecoveryKind::Recovery, priority: 190, slot: None };
        let lacking = vec![(shoal_map::Holder::whole(OsdId(1)), Usage { objects: 0, bytes })];
        let pgs = vec![PgReport { wait, lacking, ..rig.pg_report(PgState::ACTIVE) }];
        let pace = Pace { work: 4000, busy: Duration::from_secs(4) };
        let receiving = Usage { objects: 10, bytes: 1000 };
        let report = Report { pace, receiving, ..rig.report_of(pgs) };
        rig.tell(0, OsdRequest::Report(report));
        let rate = rig.status().recovery;
        (rate.bytes_done, rate.bytes_remaining, rate.eta_seconds)
    };
    assert_eq!(lacks(&mut rig, 5000), (0, 5000, Some(5.0)));
    assert_eq!(lacks(&mut rig, 2000), (3000, 2000, Some(2.0)));
    assert_eq!(rig.status().recovery.bytes_per_second, 1000);
    rig.report(0, PgReport { usage: None, ..rig.pg_report(PgState::PEERING) });
    assert_eq!(rig.status().recovery.bytes_remaining, 2000);
    assert_eq!(lacks(&mut rig, 0), (5000, 0, None));
    rig.pass(5.0, &[1, 2]);
    assert_eq!(rig.status().recovery.bytes_per_second, 0);
    assert_eq!(lacks(&mut rig, 1000), (0, 1000, Some(1.0)));
}

#[test]
fn a_new_leader_is_informed_once_every_running_osd_has_reported_or_had_time_to() {
    let mut rig = Rig::healthy();
    rig.new_term();
    for osd in [0, 1, 2] {
        assert!(!rig.leader.is_informed(rig.cluster()));
        let report = Report { slots: Some(Default::default()), ..rig.report_of(Vec::new()) };
        rig.tell(osd, OsdRequest::Report(report));
    }
    rig.boot(3);
    assert!(rig.leader.is_informed(rig.cluster()));
    rig.new_term();
    rig.pass(2.0, &[]);
    assert!(!rig.leader.is_informed(rig.cluster()));
    rig.pass(0.5, &[]);
    assert!(rig.leader.is_informed(rig.cluster()));
}

#[test]
fn absurd_figures_saturate() {
    let mut rig = Rig::healthy();
    for osd in [0, 1] {
        let report = Report { used_bytes: u64::MAX, capacity_bytes: 0, ..rig.report_of(vec![]) };
        rig.tell(osd, OsdRequest::Report(report));
    }
    assert_eq!(rig.status().usage.used_bytes, u64::MAX);
}

#[test]
fn an_osd_is_full_while_it_refuses_writes_or_is_at_the_ratio() {
    let mut rig = Rig::healthy();
    for (used_bytes, is_refusing_writes, code) in
        [(50, true, "OSD_FULL"), (94, false, "OSD_BACKFILLFULL"), (95, false, "OSD_FULL")]
    {
        let report = Report { used_bytes, is_refusing_writes, ..rig.report_of(Vec::new()) };
        rig.tell(1, OsdRequest::Report(report));
        assert_eq!(rig.codes(), [code]);
    }
}

#[test]
fn a_stuck_or_damaged_pg_ends_in_the_command_to_run() {
    let mut rig = Rig::healthy();
    rig.report(0, PgReport { scrub_errors: 2, ..rig.pg_report(clean() | PgState::INCONSISTENT) });
    assert_eq!(rig.codes(), ["OSD_SCRUB_ERRORS", "PG_DAMAGED"]);
    assert_eq!(rig.status().health, Health::Err);
    assert!(rig.detail("PG_DAMAGED").ends_with("`shoal pg repair 1.0`"));
    for (state, code) in [
        (PgState::BACKFILL_TOOFULL, "PG_BACKFILL_FULL"),
        (PgState::RECOVERY_TOOFULL, "PG_RECOVERY_FULL"),
    ] {
        rig.report(0, rig.pg_report(PgState::ACTIVE | state));
        assert_eq!(rig.codes(), ["PG_NOT_CLEAN", code]);
    }

    rig.tell(2, OsdRequest::Stopping);
    for (state, wait, unfound, code) in [
        (PgState::DOWN, Wait::Down(Vec::new()), 0, "PG_AVAILABILITY"),
        (PgState::INCOMPLETE, Wait::Incomplete, 0, "PG_AVAILABILITY"),
        (PgState::ACTIVE, Wait::Unfound, 1, "OBJECT_UNFOUND"),
    ] {
        rig.report(0, PgReport { blocked_by: ids(&[2]), wait, unfound, ..rig.pg_report(state) });
        let line = rig.detail(code);
        assert!(
            line.contains("waiting for osd.2") && line.ends_with("`shoal osd lost 2`."),
            "{line}"
        );
    }
    rig.report(0, PgReport { unfound: 1, ..rig.pg_report(PgState::ACTIVE) });
    assert!(rig.detail("OBJECT_UNFOUND").ends_with("`shoal pg mark-unfound-lost 1.0 revert`."));
}

#[test]
fn the_warning_of_a_shared_host_can_be_turned_off() {
    let mut rig = Rig::new("aaa");
    rig.put_pool("data", PoolSettings::default()).unwrap();
    rig.option("mon_warn_on_shared_host", 0.0);
    assert_eq!(rig.codes(), ["PG_AVAILABILITY"]);
}

#[test]
fn a_pg_that_waits_long_for_a_map_points_at_the_monitors() {
    let mut rig = Rig::healthy();
    for (wait, seconds, words) in [(Wait::UpThru, 0, "up_thru"), (Wait::PgTemp, 9, "acting set")] {
        let waited = Duration::from_secs(seconds);
        rig.report(0, PgReport { wait, waited, ..rig.pg_report(PgState::PEERING) });
        let found = rig.insight().explain(PG).unwrap();
        assert!(found.cause == Cause::WaitingForMonitor && found.summary.contains(words));
        assert_eq!(found.advice.len(), usize::from(seconds > 0));
    }
}
