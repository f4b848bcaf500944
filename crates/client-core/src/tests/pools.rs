use super::*;
use crate::Blocker;
use crate::maps::QUESTION_RETRY;

impl World {
    #[track_caller]
    fn only_question(&mut self) -> u64 {
        match std::mem::take(&mut self.to_monitor)[..] {
            [ToMonitor::LatestEpoch { question }] => question,
            ref sent => panic!("{sent:?}"),
        }
    }

    fn answer(&mut self, question: u64, epoch: Epoch) {
        self.handle(Event::Monitor(FromMonitor::LatestEpoch { question, epoch }));
    }
}

#[test]
fn a_pool_that_was_just_created_is_found() {
    let mut world = World::new();
    let epoch = world.commit([pool(2, "new", 1)]);
    world.start(write("new"));
    let question = world.only_question();
    world.answer(question, epoch);
    world.assert_quiet();
    world.publish();
    assert_eq!(world.only_request().1.pg.pool, PoolId(2));
}

#[test]
fn an_answer_covers_only_the_calls_that_began_before_its_question() {
    let mut world = World::new();
    let early = world.start(write("new"));
    let first = world.only_question();
    let epoch = world.commit([pool(2, "new", 1)]);
    world.start(write("new"));
    world.start(write("new"));

    world.answer(first, Epoch(2));
    assert_eq!(world.finished, [(early, Err(CallError::NoSuchPool))]);
    let shared = world.only_question();
    world.answer(shared, epoch);
    world.publish();
    assert_eq!((world.requests.len(), world.finished.len()), (2, 1));
}

#[test]
fn with_no_quorum_the_question_is_repeated_and_absence_never_claimed() {
    let mut world = World::new();
    world.start(write("absent"));
    world.only_question();
    assert_eq!(world.wait(), QUESTION_RETRY);
    world.only_question();
    world.handle(Event::MonitorConnected);
    assert!(matches!(
        world.to_monitor[..],
        [ToMonitor::Subscribe { .. }, ToMonitor::LatestEpoch { .. }]
    ));
    assert_eq!(world.wait_for_result(), Err(CallError::TimedOut(Blocker::PoolUnconfirmed)));
    assert_eq!(world.core.next_deadline(), None);
}

#[test]
fn a_pool_deleted_under_a_call_is_absent_once_that_is_confirmed() {
    let mut world = World::new();
    let call = world.start(write("data"));
    world.only_request();
    world.change([Change::RemovePool(PG.pool)]);
    let (question, epoch) = (world.only_question(), world.commit([down(2)]));
    world.answer(question, epoch);
    world.assert_quiet();
    world.publish();
    assert_eq!(world.finished, [(call, Err(CallError::NoSuchPool))]);
}

#[test]
fn a_call_follows_its_name_to_a_pool_that_was_made_again() {
    let mut world = World::new();
    world.start(write("data"));
    let old = world.only_request();
    world.change([Change::RemovePool(PG.pool)]);
    world.change([pool(2, "data", 1)]);
    assert_eq!(world.only_request().1.pg.pool, PoolId(2));
    world.reply(&old, Outcome::Done(WRITTEN));
    world.assert_quiet();
}
