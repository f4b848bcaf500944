use shoal_protocol::client::Refusal;

use super::*;
use crate::Blocker;
use crate::CallError::{OutcomeUnknown, TimedOut};

fn timeout_of(seconds: u64) -> Change {
    Change::SetOption { name: "client_op_timeout".to_owned(), value: Some(seconds * 1_000_000) }
}

#[test]
fn only_a_write_that_was_sent_has_an_unknown_outcome() {
    let mut world = World::new();
    world.start(write("data"));
    world.start(read());
    let blocker = Blocker::Unanswered(PG, OsdId(0));
    assert_eq!(world.wait_for_result(), Err(OutcomeUnknown(blocker)));
    assert_eq!(world.wait_for_result(), Err(TimedOut(blocker)));
    assert_eq!(world.now.since(Time::ZERO), Duration::from_secs(30));
}

#[test]
fn a_write_that_was_never_sent_changed_nothing() {
    let mut world = World::unconnected();
    world.start(write("data"));
    assert_eq!(world.wait_for_result(), Err(TimedOut(Blocker::NoMap)));

    world.publish();
    world.accepts_connections = false;
    world.start(write("data"));
    assert_eq!(world.wait_for_result(), Err(TimedOut(Blocker::Unreachable(PG, OsdId(0)))));

    world.change((0..3).map(down));
    world.start(write("data"));
    assert_eq!(world.wait_for_result(), Err(TimedOut(Blocker::NoPrimary(PG))));
    world.assert_quiet();
}

#[test]
fn busy_rules_out_only_its_own_attempt() {
    let busy = Blocker::Busy(PG, OsdId(0));
    for (first_is_lost, expected) in [(false, TimedOut(busy)), (true, OutcomeUnknown(busy))] {
        let mut world = World::new();
        world.start(write("data"));
        if first_is_lost {
            let (osd, _) = world.only_request();
            world.handle(Event::OsdLost(osd));
        }
        while world.finished.is_empty() {
            match world.requests.pop_front() {
                Some(sent) => world.reply(&sent, Outcome::Busy),
                None => drop(world.wait()),
            }
        }
        assert_eq!(world.wait_for_result(), Err(expected));
    }
}

#[test]
fn the_timeout_is_the_maps_unless_the_call_has_its_own() {
    let mut world = World::unconnected();
    world.start(read());
    world.change([timeout_of(100)]);
    world.start(Call { timeout: Some(Duration::from_secs(500)), ..read() });
    world.start(Call { waited: Duration::from_secs(40), ..read() });
    let patience: Vec<u64> =
        world.requests.iter().map(|(_, request)| request.patience.as_secs()).collect();
    assert_eq!(patience, [100, 500, 60]);
    assert_eq!([(); 3].map(|()| world.wait().as_secs()), [60, 40, 400]);
}

#[test]
fn a_sent_call_never_outwaits_the_patience_that_it_declared() {
    for (seconds, expected) in [(2, 2), (100, 30)] {
        let mut world = World::new();
        world.start(read());
        world.change([timeout_of(seconds)]);
        assert_eq!((world.wait().as_secs(), world.finished.len()), (expected, 1));
    }
}

#[test]
fn bad_calls_and_too_many_are_refused_unsent() {
    let mut world = World::new();
    world.start(write("no/pool"));
    assert!(matches!(world.wait_for_result(), Err(CallError::Refused(Refusal::Invalid(_)))));
    for _ in 0..=ClientCore::MAX_CALLS {
        world.start(read());
    }
    assert_eq!(world.wait_for_result(), Err(CallError::TooManyCalls));
    assert_eq!(world.requests.len(), ClientCore::MAX_CALLS);
}

#[test]
fn abandoned_calls_say_whether_they_may_have_written() {
    let mut world = World::new();
    let (written, read) = (world.start(write("data")), world.start(read()));
    let unsent = world.start(write("absent"));
    assert_eq!(world.core.abandon(Some(OsdId(1))), []);
    assert_eq!(world.core.abandon(Some(OsdId(0))), [(written, true), (read, false)]);
    assert_eq!(world.core.abandon(None), [(unsent, false)]);
}
