use shoal_map::Pool;

use super::*;

impl Rig {
    fn ask_for_snapshot(&mut self, name: &str) {
        self.leader.handle_request(
            (),
            OperatorRequest::CreateSnapshot { pool: "data".into(), name: name.into() },
        );
        self.settle();
    }

    fn report_settled(&mut self, settled: Epoch) {
        self.report(0, PgReport { settled, ..self.pg_report(PgState::ACTIVE) });
    }
}

#[test]
fn a_creation_is_answered_only_once_every_pg_has_committed_the_writes_before_it() {
    let mut rig = Rig::with_pg("ab", &[0, 1]);
    let before = rig.epoch();
    rig.ask_for_snapshot("monday");
    rig.report_settled(before);
    assert!(rig.answers.is_empty());
    rig.pass(16.0, &[0, 1]);
    assert_eq!(rig.answers.pop(), Some(Err(RequestError::SnapshotUnconfirmed(PG))));

    rig.ask_for_snapshot("monday");
    rig.report_settled(before.next());
    assert!(matches!(rig.answers[..], [Ok(Answer::Applied(_))]));
    let snapshots = &rig.map().pool(PG.pool).unwrap().snapshots;
    assert_eq!((snapshots.len(), snapshots[0].epoch), (1, before.next()));
}

#[test]
fn a_pool_keeps_its_snapshots_through_a_change_and_has_only_so_many() {
    let mut rig = Rig::with_pg("ab", &[0, 1]);
    (0..=Pool::MAX_SNAPSHOTS).for_each(|number| rig.ask_for_snapshot(&number.to_string()));
    assert_eq!(rig.answers.pop(), Some(Err(RequestError::TooManySnapshots)));
    rig.put_pool("data", PoolSettings { min_size: Some(1), ..Default::default() }).unwrap();
    assert_eq!(rig.map().pool(PG.pool).unwrap().snapshots.len(), Pool::MAX_SNAPSHOTS);
}
