//! Lost, purged and reweighted OSDs.

use super::status::clean;
use super::*;

const SPARE: OsdId = OsdId(2);

fn purge(confirmed: bool) -> OperatorRequest {
    OperatorRequest::Purge { osd: SPARE, confirmed }
}

impl Rig {
    fn risk_of(&mut self, request: OperatorRequest) -> String {
        match self.operate(request) {
            Err(RequestError::Unconfirmed { risk, .. }) => risk,
            other => panic!("{other:?}"),
        }
    }

    fn with_spare_drained() -> Self {
        let mut rig = Self::healthy();
        rig.tell(2, OsdRequest::Stopping);
        rig.operate(OperatorRequest::Out(SPARE)).unwrap();
        rig
    }
}

#[test]
fn only_a_down_osd_is_lost_only_when_confirmed_and_only_until_it_boots() {
    let mut rig = Rig::healthy();
    let lost = |confirmed| OperatorRequest::Lost { osd: SPARE, confirmed };
    for request in [lost(true), purge(true)] {
        assert_eq!(rig.operate(request), Err(RequestError::OsdIsUp(SPARE)));
    }
    rig.tell(2, OsdRequest::Stopping);
    rig.report(0, PgReport { blocked_by: vec![SPARE], ..rig.pg_report(PgState::DOWN) });
    rig.pass(700.0, &[0, 1]);
    assert!(rig.risk_of(lost(false)).contains("1 PG (1.0)"));
    assert!(!rig.osd(2).is_lost);
    rig.operate(lost(true)).unwrap();
    assert!(rig.osd(2).is_lost);
    rig.boot(2);
    assert!(!rig.osd(2).is_lost);
}

#[test]
fn a_purge_needs_confirmation_until_nothing_depends_on_the_osd() {
    let mut rig = Rig::healthy();
    rig.tell(2, OsdRequest::Stopping);
    assert!(rig.risk_of(purge(false)).contains("still in"));
    rig.operate(OperatorRequest::Out(SPARE)).unwrap();
    rig.boot(1);
    assert!(rig.risk_of(purge(false)).contains("1 PG not active and clean"));
    rig.report(0, rig.pg_report(clean()));
    rig.operate(purge(false)).unwrap();
    assert_eq!(rig.operate(purge(true)), Err(RequestError::NoSuchOsd(SPARE)));
    rig.pass(20.0, &[0, 1]);
    assert!(rig.codes().is_empty());
}

#[test]
fn a_safe_purge_is_refused_if_a_pg_changes_before_it_commits() {
    let mut rig = Rig::with_spare_drained();
    rig.queue(1, OsdRequest::Stopping);
    rig.risk_of(purge(false));
    assert_eq!(rig.down(), [1, 2]);
}

#[test]
fn a_purged_osd_never_joins_again_even_after_a_restore() {
    let mut rig = Rig::with_spare_drained();
    let nameless = Boot { id: None, ..rig.boot_of(2) };
    let requests = vec![Request::Operator(purge(true)), Request::Boot(nameless.clone())];
    assert_eq!(rig.commit(requests).verdicts, [Verdict::Settled, Verdict::Deferred]);
    rig.restore(1000);
    rig.flag(Flag::NoUp, false);
    for id in [None, Some(SPARE)] {
        rig.send(ToMonitor::Boot(Boot { id, ..nameless.clone() }));
        assert!(rig.refusal().contains("purged; start the OSD with an empty data folder"));
    }
}

#[test]
fn a_reweight_is_from_zero_to_one_and_outlasts_a_boot() {
    let mut rig = Rig::new("abc");
    rig.put_pool("data", PoolSettings::default()).unwrap();
    let reweight = |weight| OperatorRequest::Reweight { osd: SPARE, weight };
    for weight in [-0.1, 1.1, f64::NAN, f64::INFINITY] {
        assert!(matches!(rig.operate(reweight(weight)), Err(RequestError::Invalid(_))));
    }
    rig.operate(reweight(0.25)).unwrap();
    rig.boot(2);
    assert_eq!(views::osdmap(rig.map()).osds[2].reweight, 0.25);
    rig.operate(reweight(0.0)).unwrap();
    assert_eq!(rig.codes()[0], "TOO_FEW_OSDS");
}
