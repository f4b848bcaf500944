use super::*;

#[test]
fn a_new_osd_gets_the_next_id_and_is_up_and_in_within_one_epoch() {
    let mut rig = Rig::new("a");
    let tiny = Boot { capacity_bytes: 5, ..rig.boot_of(77) };
    rig.send(ToMonitor::Boot(tiny));
    assert_eq!(rig.epoch(), Epoch(3));
    assert_eq!((rig.osd(1).uuid, rig.osd(1).up_from), (Uuid::from_u128(77), Epoch(3)));
    assert_eq!([rig.osd(0).weight, rig.osd(1).weight], [10, 1]);
    assert!(rig.down().is_empty() && rig.out().is_empty());
}

#[test]
fn a_repeated_or_outdated_boot_is_not_even_proposed() {
    let mut rig = Rig::new("a");
    let (older, boot) = (rig.boot_of(0), rig.boot_of(0));
    rig.send(ToMonitor::Boot(boot.clone()));
    let before_down = rig.boot_of(0);
    let proposals = rig.proposals;
    rig.send(ToMonitor::Boot(older));
    rig.send(ToMonitor::Boot(Boot { seen: rig.epoch(), ..boot }));
    assert_eq!(rig.proposals, proposals);

    rig.tell(0, OsdRequest::Stopping);
    assert_eq!(rig.commit(vec![Request::Boot(before_down)]).increment, None);
}

#[test]
fn a_new_nonce_is_a_restart_that_starts_an_interval() {
    let mut rig = Rig::with_pg("abc", &[0, 1]);
    let (old, start) = (rig.incarnation(1), rig.cluster().interval_start(PG));
    rig.boot(2);
    assert_eq!(rig.cluster().interval_start(PG), start);

    let forgot_its_id = Boot { id: None, ..rig.boot_of(1) };
    rig.send(ToMonitor::Boot(forgot_its_id));
    assert_eq!(rig.osd(1).up_from, rig.epoch());
    assert_eq!(rig.cluster().interval_start(PG), Some(rig.epoch()));
    rig.send(ToMonitor::Osd { from: old, request: OsdRequest::Stopping });
    assert_eq!(rig.down(), NONE);
}

#[test]
fn noup_and_noin_are_obeyed() {
    let mut rig = Rig::new("");
    rig.flag(Flag::NoUp, true);
    rig.boot(0);
    assert_eq!(rig.map().osds().count(), 0);
    rig.flag(Flag::NoUp, false);
    rig.flag(Flag::NoIn, true);
    rig.boot(0);
    assert_eq!((rig.down(), rig.out()), (vec![], vec![0]));
}

#[test]
fn a_foreign_id_and_bad_text_are_refused() {
    let mut rig = Rig::new("ab");
    let spoilers: [fn(&mut Boot); 9] = [
        |boot| boot.id = Some(OsdId(1)),
        |boot| boot.id = Some(OsdId(9)),
        |boot| boot.uuid = Uuid::max(),
        |boot| boot.location.host.clear(),
        |boot| boot.location.host = "h".repeat(254),
        |boot| boot.location.zone = "a\x1b[2J".to_owned(),
        |boot| boot.address = "localhost".to_owned(),
        |boot| boot.address = "localhost:0".to_owned(),
        |boot| boot.address = "localhost/path?:80".to_owned(),
    ];
    for spoil in spoilers {
        let mut boot = rig.boot_of(0);
        spoil(&mut boot);
        rig.send(ToMonitor::Boot(boot));
        assert!(matches!(rig.replies.pop(), Some(FromMonitor::BootRefused(_))));
    }
    assert_eq!(rig.epoch(), Epoch(3));
}

#[test]
fn an_osd_whose_address_is_taken_is_marked_down() {
    let mut rig = Rig::new("ab");
    let heir = Boot { address: rig.osd(0).address.clone(), ..rig.boot_of(2) };
    rig.send(ToMonitor::Boot(heir));
    assert_eq!(rig.down(), [0]);
    assert_eq!(rig.osd(0).down_at, rig.osd(2).up_from);
}

#[test]
fn only_a_flapping_osd_is_held_back_and_never_for_ten_seconds() {
    let mut rig = Rig::new("a");
    for _ in 0..5 {
        rig.operate(OperatorRequest::Down(OsdId(0))).unwrap();
        rig.boot(0);
        rig.tell(0, OsdRequest::Stopping);
        rig.boot(0);
        assert_eq!(rig.down(), NONE);
    }
    let fail_and_boot = |rig: &mut Rig| {
        rig.pass(9.0, &[]);
        assert_eq!(rig.down(), [0]);
        rig.boot(0);
        let failed = rig.now;
        while rig.down() == [0] {
            rig.pass(0.5, &[]);
        }
        rig.now.since(failed).as_secs()
    };
    assert_eq!([(); 7].map(|()| fail_and_boot(&mut rig)), [0, 0, 2, 4, 8, 8, 8]);
    rig.pass(60.0, &[0]);
    assert_eq!(fail_and_boot(&mut rig), 0);
}

#[test]
fn a_boot_and_a_down_never_share_an_epoch() {
    let mut rig = Rig::new("a");
    let down = Request::Operator(OperatorRequest::Down(OsdId(0)));
    let boot = Request::Boot(rig.boot_of(0));
    let outcome = rig.commit(vec![boot, down.clone()]);
    assert_eq!(outcome.verdicts, [Verdict::Settled, Verdict::Deferred]);
    assert_eq!(rig.down(), NONE);

    let boot = Request::Boot(rig.boot_of(0));
    rig.commit(vec![down, boot]);
    assert_eq!(rig.down(), [0]);
}

#[test]
fn a_stop_that_meets_another_change_follows_in_the_next_epoch() {
    let mut rig = Rig::new("a");
    rig.leader.handle_request((), OperatorRequest::Out(OsdId(0)));
    rig.tell(0, OsdRequest::Stopping);
    assert_eq!((rig.down(), rig.out(), rig.epoch()), (vec![0], vec![0], Epoch(4)));
}
