//! Events, and the difference between two maps.

use super::*;
use crate::history::{diff, events, map_at};

impl Rig {
    fn causes_after(&self, epoch: Epoch) -> Vec<String> {
        let events = events(self.cluster().history(), Some(epoch), 100).events;
        events.into_iter().flat_map(|event| event.causes).map(|cause| cause.text).collect()
    }
}

#[test]
fn each_epoch_names_its_cause() {
    let mut rig = Rig::with_pg("abcd", &[0, 1]);
    let start = rig.epoch();
    rig.option("mon_osd_down_out_interval", 2.5);
    rig.tell(3, OsdRequest::Stopping);
    rig.pass(3.0, &[0, 1, 2]);
    rig.boot(3);
    rig.operate(OperatorRequest::Out(OsdId(2))).unwrap();
    rig.tell(0, OsdRequest::PgTemp { epoch: rig.epoch(), wanted: vec![(PG, set(&[1, 2]))] });
    rig.commit(vec![Request::Operator(OperatorRequest::DeletePool("data".to_owned()))]);
    assert_eq!(
        rig.causes_after(start),
        [
            "option mon_osd_down_out_interval set to 2.5",
            "osd.3 marked down, as it was stopping",
            "osd.3 marked out, as it was down for mon_osd_down_out_interval",
            "osd.3 booted on d",
            "osd.3 marked in as it booted",
            "osd.2 marked out by the operator",
            "pg_temp set for PG 1.0, for backfill",
            "pool data deleted",
        ]
    );
}

#[test]
fn events_come_in_pages_or_from_the_end() {
    let rig = Rig::new("abcde");
    let epochs = |after: Option<u64>, limit| {
        let page = events(rig.cluster().history(), after.map(Epoch), limit).events;
        page.iter().map(|event| event.epoch.0).collect::<Vec<_>>()
    };
    assert_eq!((epochs(None, 2), epochs(Some(0), 2)), (vec![5, 6], vec![2, 3]));
    assert_eq!((epochs(Some(5), 9), epochs(Some(u64::MAX), 9)), (vec![6], vec![]));
}

#[test]
fn a_diff_has_each_changed_field_and_each_moved_pg() {
    let mut rig = Rig::with_pg("abc", &[0, 1]);
    let before = rig.map().clone();
    rig.tell(1, OsdRequest::Stopping);
    rig.flag(Flag::NoOut, true);
    rig.option("full_ratio", 0.5);
    rig.boot(3);
    let found = diff(&before, rig.map());
    let lines: Vec<_> = (found.changes.iter())
        .map(|it| format!("{} {} {:?} {:?}", it.subject, it.field, it.from, it.to))
        .collect();
    assert_eq!(
        lines,
        [
            r#"osd.1 up Some("true") Some("false")"#,
            r#"osd.1 down_at Some("0") Some("7")"#,
            r#"osd.3  None Some("host new, up true, in true")"#,
            r#"flag noout  None Some("set")"#,
            r#"option full_ratio  Some("0.95") Some("0.5")"#,
        ]
    );
    assert_eq!((&found.pgs[0].up_from, &found.pgs[0].up_to), (&set(&[0, 1]), &set(&[0])));
    assert_eq!(diff(&before, &before).changes, []);
    let absent = map_at(rig.cluster().history(), Epoch(99)).unwrap_err().to_string();
    assert_eq!(absent, "there is no epoch 99; ask for one of 1 to 10");
}
