//! An OSD on an empty volume, in the seat of another.

use super::status::clean;
use super::*;

impl Rig {
    fn boot_in(&mut self, osd: u32, seat: &str) {
        let boot = Boot { seat: seat.to_owned(), ..self.boot_of(osd) };
        self.send(ToMonitor::Boot(boot));
    }

    /// osd.2, which holds no PG, has stopped in the seat `pod`.
    fn with_empty_seat() -> Self {
        let mut rig = Self::with_pg("abc", &[0, 1]);
        rig.tell(2, OsdRequest::Stopping);
        rig.boot_in(2, "pod");
        rig.tell(2, OsdRequest::Stopping);
        rig
    }
}

#[test]
fn a_replaced_osd_is_out_at_once_and_purged_only_when_every_pg_is_clean() {
    let mut rig = Rig::with_empty_seat();
    rig.report(0, PgReport { blocked_by: ids(&[2]), ..rig.pg_report(PgState::DOWN) });
    rig.boot_in(3, "pod");
    rig.pass(700.0, &[0, 1, 3]);
    assert_eq!(rig.out(), [2]);
    assert!(!rig.osd(2).is_lost);

    rig.report(0, rig.pg_report(clean()));
    assert_eq!(rig.last_changes(), [Change::Purge { osd: OsdId(2) }]);
}

#[test]
fn an_osd_stays_while_it_runs_or_under_noout_or_if_the_newcomer_has_another_seat() {
    let mut rig = Rig::with_empty_seat();
    rig.report(0, rig.pg_report(clean()));
    rig.boot_in(3, "other");
    rig.boot_in(4, "");
    assert_eq!(rig.out(), NONE);

    rig.flag(Flag::NoOut, true);
    rig.boot_in(5, "pod");
    assert_eq!(rig.out(), NONE);
    rig.boot_in(2, "pod");
    rig.flag(Flag::NoOut, false);
    assert_eq!((rig.out(), rig.map().osds().count()), (vec![], 6));
}

#[test]
fn an_old_volume_that_returns_before_the_purge_takes_its_seat_back() {
    let mut rig = Rig::with_empty_seat();
    rig.boot_in(3, "pod");
    rig.tell(3, OsdRequest::Stopping);
    assert_eq!(rig.out(), [2]);
    rig.boot_in(2, "pod");
    assert_eq!(rig.out(), [3]);
}

#[test]
fn an_upmap_does_not_keep_a_replaced_osd() {
    let mut rig = Rig::with_empty_seat();
    rig.operate(OperatorRequest::PgUpmap { pg: PG, osds: ids(&[0, 2]) }).unwrap();
    rig.boot_in(3, "pod");
    let primary = rig.map().primary(PG).unwrap();
    rig.report(primary.0, rig.pg_report(clean()));
    assert!(rig.map().osd(OsdId(2)).is_none() && rig.map().pg_upmap().is_empty());
}
