//! `ok-to-stop` and `safe-to-destroy`.

use shoal_protocol::api::Safety;

use super::status::clean;
use super::*;

impl Rig {
    fn safety(&self, absence: Absence, osds: &[u32]) -> Result<Safety, RequestError> {
        self.insight().safety(absence, &ids(osds).into_iter().collect())
    }

    fn may_stop(&self, osds: &[u32]) -> bool {
        self.safety(Absence::Stopped, osds).unwrap().safe
    }
}

#[test]
fn osds_may_stop_while_every_pg_keeps_min_size() {
    assert!(Rig::new("ab").may_stop(&[0, 1]));
    let mut rig = Rig::with_pg("abcd", &[0, 1, 2]);
    rig.report(0, rig.pg_report(clean()));
    assert!(rig.may_stop(&[0]) && rig.may_stop(&[1, 3]));
    let Safety { safe, reason } = rig.safety(Absence::Stopped, &[0, 2]).unwrap();
    assert!(!safe);
    assert_eq!(reason, "without osd.0, osd.2, 1 PG (1.0) would be below min_size");

    rig.tell(2, OsdRequest::Stopping);
    rig.report(0, rig.pg_report(PgState::ACTIVE | PgState::UNDERSIZED));
    assert!(rig.may_stop(&[2]) && rig.may_stop(&[3]) && !rig.may_stop(&[1]));
    assert_eq!(rig.safety(Absence::Stopped, &[9]), Err(RequestError::NoSuchOsd(OsdId(9))));
}

#[test]
fn a_healing_pg_must_keep_min_size_whole_copies_and_an_unreported_one_everything() {
    let mut rig = Rig::with_pg("abcd", &[0, 1, 2]);
    assert!(!rig.may_stop(&[0]) && !rig.may_stop(&[3]));
    let recovering = |rig: &Rig, osds: &[u32]| PgReport {
        lacking: (ids(osds).into_iter())
            .map(|osd| (shoal_map::Holder::whole(osd), Usage { objects: 1, bytes: 1 }))
            .collect(),
        ..rig.pg_report(PgState::ACTIVE | PgState::RECOVERING)
    };
    let stray = ids(&[3]);
    rig.report(
        0,
        PgReport {
            sources: stray.iter().copied().map(shoal_map::Holder::whole).collect(),
            strays: stray,
            ..recovering(&rig, &[0, 1, 2])
        },
    );
    assert!(!rig.may_stop(&[0]) && !rig.may_stop(&[3]));
    rig.report(0, recovering(&rig, &[2]));
    assert!(!rig.may_stop(&[0]) && rig.may_stop(&[2]) && rig.may_stop(&[3]));
    rig.report(0, rig.pg_report(PgState::ACTIVE | PgState::BACKFILLING));
    assert!(rig.may_stop(&[0]));
    rig.new_term();
    assert!(!rig.may_stop(&[0]));
}

#[test]
fn an_osd_is_safe_to_destroy_once_it_is_out_and_every_pg_is_clean() {
    let mut rig = Rig::healthy();
    let is_safe = |rig: &Rig, osds: &[u32]| rig.safety(Absence::Destroyed, osds).unwrap().safe;
    assert!(!is_safe(&rig, &[2]));
    rig.operate(OperatorRequest::Out(OsdId(2))).unwrap();
    assert!(is_safe(&rig, &[2]) && !is_safe(&rig, &[1, 2]));
    rig.report(0, PgReport { strays: ids(&[2]), ..rig.pg_report(clean()) });
    assert!(!is_safe(&rig, &[2]));
    rig.report(0, rig.pg_report(PgState::ACTIVE | PgState::BACKFILLING));
    assert!(!is_safe(&rig, &[2]));
}
