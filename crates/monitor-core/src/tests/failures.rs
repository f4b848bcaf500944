use shoal_protocol::monitor::Failure;

use super::*;

impl Rig {
    fn accusation(&self, targets: &[u32]) -> OsdRequest {
        let failure = |&osd| (self.incarnation(osd), Failure::Refused);
        OsdRequest::Failures(targets.iter().map(failure).collect())
    }

    fn accuse(&mut self, reporter: u32, targets: &[u32]) {
        self.tell(reporter, self.accusation(targets));
    }

    /// Stops the OSDs, and lets the others run.
    fn stop(&mut self, osds: &[u32]) -> Vec<u32> {
        osds.iter().for_each(|&osd| self.tell(osd, OsdRequest::Stopping));
        self.map().osds().filter(|osd| osd.is_up).map(|osd| osd.id.0).collect()
    }
}

#[test]
fn reports_must_come_from_two_other_hosts() {
    let mut rig = Rig::new("aabbc");
    for reporter in [1, 2, 3] {
        rig.accuse(reporter, &[0]);
    }
    assert_eq!(rig.down(), NONE);
    rig.accuse(4, &[0]);
    let reason = DownReason::RefusedConnections;
    assert_eq!(rig.last_changes(), [Change::Down { osd: OsdId(0), reason }]);
}

#[test]
fn fewer_hosts_make_do_with_the_reporters_that_there_are() {
    for (hosts, reporters) in [("ab", 1), ("aa", 1), ("aaaa", 2), ("abb", 2), ("aaab", 3)] {
        let mut rig = Rig::new(hosts);
        for reporter in 1..=reporters {
            assert_eq!(rig.down(), NONE, "{hosts}");
            rig.accuse(reporter, &[0]);
        }
        assert_eq!(rig.down(), [0], "{hosts}");
    }
}

#[test]
fn an_osd_that_is_cut_off_takes_no_other_with_it() {
    for hosts in ["abc", "abb", "aaa", "aab"] {
        let mut rig = Rig::new(hosts);
        for _ in 0..20 {
            rig.accuse(0, &[1, 2]);
            rig.pass(1.0, &[0, 1, 2]);
        }
        assert_eq!(rig.down(), NONE, "{hosts}");
        rig.accuse(1, &[0]);
        rig.accuse(2, &[0]);
        rig.pass(5.0, &[1, 2]);
        assert_eq!(rig.down(), [0], "{hosts}");
    }
}

#[test]
fn of_two_sides_that_accuse_each_other_only_the_smaller_goes_down() {
    let mut rig = Rig::new("abcde");
    for reporter in 0..5 {
        let other_side: &[u32] = if reporter < 2 { &[2, 3, 4] } else { &[0, 1] };
        rig.queue(reporter, rig.accusation(other_side));
    }
    rig.settle();
    assert_eq!(rig.down(), [0, 1]);
}

#[test]
fn one_survivor_is_enough_once_the_monitor_misses_the_others_too() {
    let mut rig = Rig::new("abcd");
    for _ in 0..3 {
        assert_eq!(rig.down(), NONE);
        rig.accuse(0, &[1, 2, 3]);
        rig.pass(1.0, &[0]);
    }
    assert_eq!((rig.down(), rig.last_changes().len()), (vec![1, 2, 3], 3));
}

#[test]
fn a_report_ends_when_withdrawn_when_not_repeated_and_when_its_target_restarts() {
    let endings: [fn(&mut Rig); 4] = [
        |rig| rig.accuse(1, &[]),
        |rig| rig.pass(3.0, &[0, 1, 2]),
        |rig| rig.boot(0),
        |rig| rig.boot(1),
    ];
    for end in endings {
        let mut rig = Rig::new("abc");
        rig.accuse(1, &[0]);
        end(&mut rig);
        rig.accuse(2, &[0]);
        assert_eq!(rig.down(), NONE);
    }
}

#[test]
fn a_down_that_commits_after_a_restart_does_nothing() {
    let mut rig = Rig::new("a");
    let late = Request::Down { target: rig.incarnation(0), reason: DownReason::SilentToPeers };
    rig.boot(0);
    assert_eq!(rig.commit(vec![late]).increment, None);
}

#[test]
fn under_nodown_only_the_operator_marks_down() {
    let mut rig = Rig::new("abc");
    rig.flag(Flag::NoDown, true);
    rig.accuse(1, &[0]);
    rig.accuse(2, &[0]);
    rig.tell(0, OsdRequest::Stopping);
    rig.pass(30.0, &[1, 2]);
    rig.operate(OperatorRequest::Down(OsdId(2))).unwrap();
    assert_eq!(rig.down(), [2]);
    rig.flag(Flag::NoDown, false);
    assert_eq!(rig.down(), [0, 2]);
}

#[test]
fn silence_marks_down_within_ten_seconds_of_each_new_term() {
    let mut rig = Rig::new("ab");
    rig.pass(8.0, &[1]);
    rig.new_term();
    rig.pass(8.0, &[1]);
    assert_eq!(rig.down(), NONE);
    rig.pass(1.5, &[1]);
    assert_eq!(rig.down(), [0]);
}

#[test]
fn a_pause_of_the_monitor_is_not_silence() {
    let mut rig = Rig::new("ab");
    rig.now += Duration::from_secs(3600);
    rig.settle();
    rig.pass(5.0, &[]);
    assert_eq!(rig.down(), NONE);
}

#[test]
fn an_osd_goes_out_after_the_interval_and_comes_in_when_it_boots() {
    let mut rig = Rig::new("abc");
    let alive = rig.stop(&[0]);
    rig.pass(599.9, &alive);
    assert_eq!(rig.out(), NONE);
    rig.pass(0.2, &alive);
    assert_eq!(rig.out(), [0]);
    rig.boot(0);
    assert_eq!(rig.out(), NONE);
}

#[test]
fn a_shorter_interval_applies_at_once_and_marking_in_restarts_it() {
    let mut rig = Rig::new("abc");
    let alive = rig.stop(&[0]);
    rig.pass(6.0, &alive);
    rig.option("mon_osd_down_out_interval", 5.0);
    assert_eq!(rig.out(), [0]);
    rig.operate(OperatorRequest::In(OsdId(0))).unwrap();
    rig.pass(4.0, &alive);
    assert_eq!(rig.out(), NONE);
    rig.pass(1.0, &alive);
    assert_eq!(rig.out(), [0]);
}

#[test]
fn the_operators_out_makes_an_automatic_one_stick() {
    let mut rig = Rig::new("abc");
    rig.option("mon_osd_down_out_interval", 0.0);
    rig.stop(&[0]);
    assert!(rig.osd(0).auto_out);
    rig.operate(OperatorRequest::Out(OsdId(0))).unwrap();
    rig.boot(0);
    assert_eq!((rig.down(), rig.out()), (vec![], vec![0]));
}

#[test]
fn noout_the_pool_size_and_the_ratio_each_limit_automatic_outs() {
    for (size, ratio, expected) in [(1, 0.5, 3), (4, 0.5, 2), (1, 0.8, 1), (1, 0.0, 5)] {
        let mut rig = Rig::with_pg("abcdef", &[0, 1, 2, 3][..size]);
        rig.flag(Flag::NoOut, true);
        rig.option("mon_osd_down_out_interval", 1.0);
        rig.option("mon_osd_min_in_ratio", ratio);
        let alive = rig.stop(&[0, 1, 2, 3, 4]);
        rig.pass(2.0, &alive);
        assert_eq!(rig.out(), NONE);
        rig.flag(Flag::NoOut, false);
        assert_eq!(rig.out().len(), expected);

        let proposals = rig.proposals;
        rig.pass(5.0, &alive);
        assert_eq!(rig.proposals, proposals);
    }
}

#[test]
fn an_out_is_judged_again_when_it_commits() {
    let mut rig = Rig::new("abc");
    rig.stop(&[0]);
    let down_for = Duration::from_secs(600);
    let late = Request::AutoOut { osd: OsdId(0), down_at: rig.epoch(), down_for };
    rig.option("mon_osd_down_out_interval", 700.0);
    assert_eq!(rig.commit(vec![late.clone()]).increment, None);
    rig.option("mon_osd_down_out_interval", 600.0);
    rig.boot(0);
    rig.stop(&[0]);
    assert_eq!(rig.commit(vec![late]).increment, None);
}
