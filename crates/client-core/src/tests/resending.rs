use shoal_protocol::client::Refusal;

use super::*;
use crate::requests::LONGEST_BACKOFF;

#[test]
fn a_call_waits_for_the_map_and_goes_to_the_primary() {
    let mut world = World::unconnected();
    let call = world.start(write("data"));
    world.handle(Event::MonitorConnected);
    assert!(matches!(
        world.to_monitor[..],
        [ToMonitor::Subscribe { have: Epoch::ZERO, every_epoch: false }]
    ));
    world.assert_quiet();

    world.publish();
    let sent = world.only_request();
    assert_eq!((sent.0.osd, sent.1.pg, sent.1.epoch), (OsdId(0), PG, Epoch(2)));
    world.reply(&sent, Outcome::Done(WRITTEN));
    assert_eq!(world.finished, [(call, Ok(WRITTEN))]);
    assert_eq!(world.core.next_deadline(), None);
}

#[test]
fn a_new_primary_gets_the_same_write_and_only_its_reply_counts() {
    let mut world = World::new();
    let call = world.start(write("data"));
    let first = world.only_request();
    world.change([lead(1)]);
    let second = world.only_request();
    world.change([lead(0)]);
    let third = world.only_request();
    assert_eq!([&first, &second, &third].map(|sent| sent.0.osd.0), [0, 1, 0]);
    assert_eq!(third.1.op, first.1.op);

    world.reply(&first, Outcome::Refused(Refusal::NotFound));
    world.reply(&second, Outcome::Refused(Refusal::NotFound));
    world.assert_quiet();
    world.reply(&third, Outcome::Done(WRITTEN));
    world.reply(&third, Outcome::Done(WRITTEN));
    assert_eq!(world.finished, [(call, Ok(WRITTEN))]);
}

#[test]
fn a_restarted_primary_gets_a_new_connection_and_the_request() {
    let mut world = World::new();
    world.start(read());
    let (old, _) = world.only_request();
    world.commit([down(0)]);
    world.change([boot(0)]);
    let (new, _) = world.only_request();
    assert_eq!(new, Incarnation { osd: old.osd, up_from: Epoch(4) });
    assert_eq!((&world.connects[..], &world.disconnects[..]), (&[old, new][..], &[old][..]));

    world.handle(Event::OsdLost(old));
    assert_eq!(world.wait(), world.core.default_timeout(), "the old connection's end is no news");
}

#[test]
fn other_changes_resend_nothing() {
    let mut world = World::new();
    world.start(read());
    world.only_request();
    world.change([down(2), pool(2, "other", 4)]);
    world.assert_quiet();
}

#[test]
fn resend_waits_for_its_epoch_and_fetches_it_once_from_the_osd() {
    let mut world = World::new();
    let epoch = world.commit([lead(1)]);
    for _ in 0..3 {
        world.start(read());
        let sent = world.only_request();
        world.reply(&sent, Outcome::Resend(epoch));
    }
    world.assert_quiet();
    let [osd] = world.fetches[..] else { panic!("{:?}", world.fetches) };

    world.handle(Event::Osd(osd, OsdToClient::Map(world.history.latest().clone())));
    let resent: Vec<_> =
        world.requests.iter().map(|(to, request)| (to.osd, request.epoch)).collect();
    assert_eq!(resent, [(OsdId(1), epoch); 3]);
}

#[test]
fn a_fetch_that_is_lost_with_its_connection_is_made_again() {
    let mut world = World::new();
    world.start(read());
    for fetches in 1..=2 {
        let sent = world.only_request();
        world.reply(&sent, Outcome::Resend(Epoch(9)));
        assert_eq!(world.fetches.len(), fetches);
        world.handle(Event::OsdLost(sent.0));
        world.wait();
    }
}

#[test]
fn resend_for_an_epoch_in_hand_goes_at_once_but_never_spins() {
    let mut world = World::new();
    world.start(read());
    let first = world.only_request();
    world.change([down(2)]);
    world.reply(&first, Outcome::Resend(Epoch(3)));
    let second = world.only_request();
    world.reply(&second, Outcome::Resend(Epoch(3)));
    world.assert_quiet();
    world.wait();
    assert_eq!((world.only_request().1.attempt.number, world.fetches.len()), (3, 0));
}

#[test]
fn busy_and_lost_connections_back_off_within_a_bound() {
    let expected = [5, 10, 20, 40, 80, 160, 320, 500, 500].map(Duration::from_millis);
    assert_eq!(expected[8], LONGEST_BACKOFF);
    let failures: [fn(&mut World, Sent); 2] = [
        |world, sent| world.reply(&sent, Outcome::Busy),
        |world, sent| world.handle(Event::OsdLost(sent.0)),
    ];
    for fail in failures {
        let mut world = World::new();
        world.start(write("data"));
        let waits = expected.map(|_| {
            let sent = world.only_request();
            assert_eq!(sent.1.op, write("data").op);
            fail(&mut world, sent);
            world.assert_quiet();
            world.wait()
        });
        assert_eq!(waits, expected);
    }
}

#[test]
fn a_new_primary_ends_a_backoff() {
    let mut world = World::new();
    world.start(read());
    let sent = world.only_request();
    world.reply(&sent, Outcome::Busy);
    world.change([lead(1)]);
    assert_eq!(world.only_request().0.osd, OsdId(1));
    assert_eq!(world.wait(), world.core.default_timeout());
}

#[test]
fn a_cancelled_call_is_neither_resent_nor_reported() {
    let mut world = World::new();
    let call = world.start(write("data"));
    let sent = world.only_request();
    world.core.cancel(call);
    world.reply(&sent, Outcome::Done(WRITTEN));
    world.handle(Event::OsdLost(sent.0));
    world.change([lead(1)]);
    world.wait();
    world.assert_quiet();
    assert_eq!((world.connects.len(), world.core.next_deadline()), (1, None));
}

#[test]
fn maps_never_go_back_and_a_gap_renews_the_subscription() {
    let mut world = World::new();
    let old = world.history.latest().clone();
    world.change([lead(1)]);
    world.handle(Event::Osd(
        Incarnation { osd: OsdId(0), up_from: Epoch(2) },
        OsdToClient::Map(old),
    ));
    world.handle(Event::Monitor(FromMonitor::Maps(world.history.update_since(Epoch(1)))));
    assert!(world.to_monitor.is_empty());

    let lost = world.commit([lead(2)]);
    world.commit([lead(0)]);
    world.handle(Event::Monitor(FromMonitor::Maps(world.history.update_since(lost))));
    assert!(matches!(world.to_monitor[..], [ToMonitor::Subscribe { have: Epoch(3), .. }]));
}
