//! Going on after lost epochs.

use super::*;

impl Rig {
    pub(super) fn restore(&mut self, epoch: u64) {
        let state = Box::new(self.state.after_lost_quorum(Epoch(epoch)));
        self.state = ClusterState::default();
        self.state.apply(&Command::Restore { state });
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
fn only_a_blank_state_is_restored() {
    let mut rig = Rig::healthy();
    let (before, state) = (rig.epoch(), Box::new(rig.state.after_lost_quorum(Epoch(1000))));
    rig.state.apply(&Command::Restore { state });
    assert_eq!(rig.epoch(), before);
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
    for (osd, id) in [(6, 5), (6, 20_000), (0, 7)] {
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
