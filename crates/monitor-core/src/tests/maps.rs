//! `up_thru`, `pg_temp`, batching, trimming and subscriptions.

use super::*;

impl Rig {
    fn want(&mut self, from: u32, osds: &[u32]) {
        self.tell(from, OsdRequest::PgTemp { epoch: self.epoch(), wanted: vec![(PG, set(osds))] });
    }

    fn pg_temp(&self) -> Option<Vec<OsdId>> {
        self.map().pg_temp().get(&PG).map(|osds| osds.to_vec())
    }

    pub(super) fn make_epochs(&mut self, count: u32) {
        for _ in 0..count {
            let on = !self.map().has_flag(Flag::NoScrub);
            self.flag(Flag::NoScrub, on);
        }
    }

    fn oldest(&self) -> Epoch {
        self.cluster().history().oldest().epoch()
    }
}

#[test]
fn only_the_first_form_counts_and_nothing_before_it() {
    let mut state = ClusterState::default();
    let requests = vec![Request::Operator(OperatorRequest::In(OsdId(0)))];
    let early = state.apply(&Command::Change { unix_time_ms: 0, requests });
    assert_eq!(early.verdicts, [Verdict::Refused(RequestError::Busy)]);
    state.apply(&Command::Trim { to: Epoch(9) });
    for id in [1, 2] {
        state.apply(&Command::Form { cluster: ClusterId(Uuid::from_u128(id)) });
    }
    assert_eq!(state.cluster().unwrap().map().cluster(), ClusterId(Uuid::from_u128(1)));
}

#[test]
fn a_state_goes_on_alike_after_a_round_trip() {
    let mut rig = Rig::with_pg("abc", &[0, 1]);
    let bytes = |state: &ClusterState| postcard::to_stdvec(state).unwrap();
    let mut copy: ClusterState = postcard::from_bytes(&bytes(&rig.state)).unwrap();
    let wish =
        Request::PgTemp { from: rig.incarnation(0), epoch: rig.epoch(), pg: PG, osds: set(&[2]) };
    let command = Command::Change { unix_time_ms: 5, requests: vec![wish] };
    assert_eq!(copy.apply(&command), rig.state.apply(&command));
    assert_eq!(rig.pg_temp(), Some(ids(&[2])));
    assert_eq!(bytes(&copy), bytes(&rig.state));
}

#[test]
fn what_arrives_during_a_proposal_shares_the_next_epoch() {
    let mut rig = Rig::new("abc");
    rig.queue(0, OsdRequest::UpThru(Epoch(4)));
    let first = rig.poll().unwrap();
    rig.queue(1, OsdRequest::UpThru(Epoch(4)));
    rig.queue(1, OsdRequest::UpThru(Epoch(3)));
    rig.queue(2, OsdRequest::Stopping);
    assert!(rig.poll().is_none());
    rig.finish(&first);
    rig.settle();
    assert_eq!((rig.epoch(), rig.last_changes().len()), (Epoch(6), 2));
    assert_eq!(rig.osd(1).up_thru, Epoch(4));
}

#[test]
fn up_thru_only_advances_and_never_past_the_current_epoch() {
    let mut rig = Rig::new("a");
    rig.commit(vec![Request::UpThru { from: rig.incarnation(0), epoch: Epoch(u64::MAX) }]);
    assert_eq!((rig.osd(0).up_thru, rig.epoch()), (Epoch(2), Epoch(3)));
    let proposals = rig.proposals;
    rig.tell(0, OsdRequest::UpThru(Epoch(2)));
    assert_eq!(rig.proposals, proposals);

    let late = Request::UpThru { from: rig.incarnation(0), epoch: rig.epoch() };
    rig.tell(0, OsdRequest::Stopping);
    assert_eq!(rig.commit(vec![late]).increment, None);
}

#[test]
fn the_latest_epoch_is_told_only_after_a_commit_that_follows_the_question() {
    let mut rig = Rig::new("a");
    rig.queue(0, OsdRequest::Stopping);
    let earlier = rig.poll().unwrap();
    rig.send(ToMonitor::LatestEpoch { question: 5 });
    rig.finish(&earlier);
    let barrier = rig.poll().unwrap();
    assert!(rig.replies.is_empty());
    rig.finish(&barrier);
    rig.settle();
    assert!(matches!(rig.replies[..], [FromMonitor::LatestEpoch { question: 5, epoch: Epoch(3) }]));
}

#[test]
fn pg_temp_is_set_and_dropped_by_the_present_primary() {
    let mut rig = Rig::with_pg("abcd", &[3, 1, 2]);
    rig.want(3, &[1, 2]);
    assert_eq!(rig.pg_temp(), Some(ids(&[1, 2])));
    rig.want(3, &[]);
    assert_eq!(rig.pg_temp(), Some(ids(&[1, 2])));
    rig.want(1, &[]);
    assert_eq!(rig.pg_temp(), None);
}

#[test]
fn a_pg_temp_that_is_invalid_useless_or_outdated_makes_no_epoch() {
    let mut rig = Rig::with_pg("abcd", &[0, 1]);
    let earlier = rig.epoch();
    rig.boot(1);
    rig.tell(3, OsdRequest::Stopping);
    let before = rig.epoch();
    for osds in [&[1, 1][..], &[1, 9], &[0, 1], &[3], &[]] {
        rig.want(0, osds);
    }
    rig.tell(0, OsdRequest::PgTemp { epoch: earlier, wanted: vec![(PG, set(&[2]))] });
    let absent = PgId { seed: 1, ..PG };
    rig.tell(0, OsdRequest::PgTemp { epoch: before, wanted: vec![(absent, set(&[2]))] });
    assert_eq!(rig.epoch(), before);

    let wish = Request::PgTemp { from: rig.incarnation(0), epoch: before, pg: PG, osds: set(&[2]) };
    rig.commit(vec![Request::Operator(OperatorRequest::Down(OsdId(1))), wish]);
    assert_eq!(rig.pg_temp(), None);
}

#[test]
fn a_pg_temp_goes_in_the_epoch_that_makes_it_useless() {
    let mut rig = Rig::with_pg("abcd", &[0, 1]);
    rig.want(0, &[2, 3]);
    rig.tell(2, OsdRequest::Stopping);
    assert!(rig.pg_temp().is_some());
    rig.tell(3, OsdRequest::Stopping);
    assert_eq!((rig.pg_temp(), rig.last_changes().len()), (None, 2));

    rig.want(0, &[1, 0]);
    rig.operate(OperatorRequest::PgUpmap { pg: PG, osds: ids(&[1, 0]) }).unwrap();
    assert_eq!(rig.pg_temp(), None);
}

#[test]
fn maps_are_trimmed_in_batches_below_every_pgs_last_clean_epoch() {
    let mut rig = Rig::with_pg("a", &[0]);
    let clean = |rig: &mut Rig| rig.report(0, rig.pg_report(PgState::ACTIVE | PgState::CLEAN));
    rig.option("mon_min_osdmap_epochs", 4.0);
    rig.make_epochs(5);
    clean(&mut rig);
    rig.new_term();
    rig.make_epochs(10);
    rig.pass(2.0, &[0]);
    assert_eq!((rig.oldest(), rig.epoch()), (Epoch(1), Epoch(20)));

    rig.report(0, PgReport { last_epoch_clean: Epoch(10), ..rig.pg_report(PgState::ACTIVE) });
    rig.pass(2.0, &[0]);
    assert_eq!(rig.oldest(), Epoch(10));

    for (more_epochs, oldest) in [(0, 16), (3, 16), (1, 20)] {
        rig.make_epochs(more_epochs);
        clean(&mut rig);
        rig.pass(2.0, &[0]);
        assert_eq!(rig.oldest(), Epoch(oldest));
    }
    rig.state.apply(&Command::Trim { to: Epoch(u64::MAX) });
    assert_eq!((rig.oldest(), rig.cluster().interval_start(PG)), (Epoch(20), Some(Epoch(3))));
}

#[test]
fn a_subscriber_gets_each_epoch_once_and_a_backlog_in_pieces() {
    let mut rig = Rig::new("");
    rig.make_epochs(1500);
    let drain = |subscription: &mut Subscription, rig: &Rig| -> Vec<_> {
        std::iter::from_fn(|| subscription.next_update(rig.cluster().history()))
            .map(|update| (update.base.is_some(), update.increments.len()))
            .collect()
    };
    let (mut osd, mut client) =
        (Subscription::new(Epoch(0), true), Subscription::new(Epoch(0), false));
    let mut ahead = Subscription::new(Epoch(1502), true);
    assert_eq!(drain(&mut osd, &rig), [(true, 1024), (false, 476)]);
    assert_eq!(drain(&mut client, &rig), [(true, 0)]);
    assert_eq!(drain(&mut ahead, &rig), [(false, 0)]);
    rig.make_epochs(2);
    assert_eq!(drain(&mut osd, &rig), [(false, 2)]);
    assert_eq!(drain(&mut client, &rig), [(false, 2)]);
    assert_eq!(drain(&mut ahead, &rig), [(false, 1)]);
    assert_eq!(Subscription::keepalive(rig.cluster().history()).reaches(), None);
}

#[test]
fn trimming_keeps_up_with_100_000_epochs_at_1_000_a_second() {
    let mut rig = Rig::with_pg("a", &[0]);
    let mut most_kept = 0;
    for _ in 0..100 {
        rig.report(0, rig.pg_report(PgState::ACTIVE | PgState::CLEAN));
        for _ in 0..10 {
            rig.make_epochs(100);
            most_kept = most_kept.max(rig.epoch().0 - rig.oldest().0);
            rig.pass(0.1, &[0]);
        }
    }
    assert!(rig.epoch() > Epoch(100_000));
    // One second between a PG's reports, one between trims, and less than a batch left over.
    assert!(most_kept < 2000 + 64, "{most_kept}");
}
