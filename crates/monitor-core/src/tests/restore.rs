//! Going on after lost epochs.

use shoal_map::Intervals;

use super::*;

impl Rig {
    pub(super) fn restore(&mut self, epoch: u64) {
        self.state = self.state.after_lost_quorum(Epoch(epoch));
        self.new_term();
    }

    pub(super) fn refusal(&mut self) -> String {
        match self.replies.pop() {
            Some(FromMonitor::BootRefused(reason)) => reason,
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_restore_starts_new_intervals_with_every_osd_down() {
    let mut rig = Rig::healthy();
    rig.restore(1000);
    assert_eq!((rig.cluster().interval_start(PG), rig.down()), (Some(Epoch(1000)), vec![0, 1, 2]));
}

#[test]
fn a_forgotten_osd_keeps_its_id_and_is_entered_as_down_under_noup() {
    let mut rig = Rig::healthy();
    rig.restore(1000);
    let claim = |rig: &mut Rig, osd, id| {
        let boot = Boot { id: Some(OsdId(id)), ..rig.boot_of(osd) };
        rig.send(ToMonitor::Boot(boot));
    };
    for _ in 0..2 {
        claim(&mut rig, 5, 5);
        assert_eq!((rig.down(), rig.epoch()), (vec![0, 1, 2, 5], Epoch(1001)));
    }
    for (osd, id) in [(6, 5), (6, u32::MAX), (0, 7)] {
        claim(&mut rig, osd, id);
        assert!(rig.refusal().contains("empty data folder"));
    }
    rig.flag(Flag::NoUp, false);
    claim(&mut rig, 5, 5);
    claim(&mut rig, 6, 6);
    assert!(rig.osd(5).is_up && rig.osd(6).is_up);

    rig.tell(6, OsdRequest::Stopping);
    rig.operate(OperatorRequest::Purge { osd: OsdId(6), confirmed: true }).unwrap();
    claim(&mut rig, 6, 6);
    assert!(rig.refusal().contains("purged"));
}

#[test]
fn an_osd_from_a_later_epoch_stays_down_even_once_that_epoch_has_come() {
    let mut rig = Rig::with_pg("a", &[0]);
    rig.tell(0, OsdRequest::Stopping);
    let boot = Boot { seen: Epoch(rig.epoch().0 + 3), ..rig.boot_of(0) };
    for _ in 0..2 {
        rig.send(ToMonitor::Boot(boot.clone()));
        assert_eq!((rig.down(), &*rig.codes()[0]), (vec![0], "OSD_AHEAD"));
        rig.make_epochs(4);
    }
    rig.pass(11.0, &[]);
    assert_ne!(rig.codes()[0], "OSD_AHEAD");
}

#[test]
fn a_second_restore_of_one_state_steps_over_the_ids_that_the_first_gave_out() {
    let mut rig = Rig::healthy();
    let first = rig.map().after_lost_epochs(Epoch(1000));
    let (osd, pool) = (first.next_osd_id(), first.next_pool_id());
    rig.restore(2000);
    assert!(rig.map().may_have_forgotten_pool(pool));

    for highest_pool in [pool, pool, PoolId(u32::MAX)].map(Some) {
        let boot = Boot { highest_pool, ..rig.boot_of(0) };
        rig.send(ToMonitor::Boot(boot));
        assert_eq!((rig.down(), rig.epoch()), (vec![0, 1, 2], Epoch(2001)));
    }
    assert!(rig.map().next_pool_id() > pool && rig.map().may_have_forgotten_pool(pool));

    for id in [osd.0 + 1, osd.0] {
        let boot = Boot { id: Some(OsdId(id)), ..rig.boot_of(id) };
        rig.send(ToMonitor::Boot(boot));
        let intervals = Intervals::replay(rig.cluster().history(), &[PG]);
        assert!(
            intervals[&PG]
                .past()
                .iter()
                .any(|past| past.acting == [shoal_map::Holder::whole(OsdId(id))])
        );
    }
}

#[test]
fn a_pool_made_since_a_gap_is_not_forgotten_when_the_gap_widens() {
    let mut rig = Rig::healthy();
    rig.restore(1000);
    let made = rig.map().next_pool_id();
    rig.put_pool("made", PoolSettings::default()).unwrap();
    let boot = Boot { highest_pool: Some(PoolId(made.0 + 5)), ..rig.boot_of(0) };
    rig.send(ToMonitor::Boot(boot));
    assert!(rig.map().next_pool_id().0 > made.0 + 5 && !rig.map().may_have_forgotten_pool(made));
}

#[test]
fn a_new_osd_gets_no_id_while_it_may_still_learn_one_from_the_lost_epochs() {
    let mut rig = Rig::healthy();
    let early = rig.boot_of(5);
    rig.restore(1000);
    rig.flag(Flag::NoUp, false);
    rig.send(ToMonitor::Boot(early));
    assert_eq!(rig.map().osds().count(), 3);
    rig.boot(5);
    assert_eq!(rig.map().osds().count(), 4);
}
