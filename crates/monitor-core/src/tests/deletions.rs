use super::*;

impl Rig {
    fn ask_to_delete(&mut self) {
        self.leader.handle_request((), OperatorRequest::DeletePool("data".to_owned()));
    }

    fn ask_to_create(&mut self) {
        let (name, settings) = ("data".to_owned(), PoolSettings::default());
        self.leader.handle_request((), OperatorRequest::PutPool { name, settings });
    }

    fn is_holding_back(&mut self) -> bool {
        self.settle();
        self.answers.is_empty() && self.map().pool_by_name("data").is_none()
    }
}

#[test]
fn a_deletion_and_what_follows_it_wait_for_every_osd_that_is_up() {
    let mut rig = Rig::with_pg("ab", &[0, 1]);
    let stale = rig.report_of(Vec::new());
    rig.ask_to_delete();
    rig.ask_to_create();
    assert!(rig.is_holding_back());
    rig.pass(1.0, &[0]);
    rig.tell(1, OsdRequest::Report(stale));
    rig.put_pool("other", PoolSettings::default()).unwrap();
    assert!(rig.is_holding_back());

    rig.pass(0.1, &[1]);
    assert!(matches!(rig.answers[..], [Ok(Answer::Applied(_)), Ok(Answer::Pool(_))]));
}

#[test]
fn a_new_leader_holds_back_too_until_the_lagging_osd_is_down() {
    let mut rig = Rig::with_pg("ab", &[0, 1]);
    rig.ask_to_delete();
    rig.settle();
    rig.new_term();
    rig.ask_to_delete();
    rig.ask_to_create();
    rig.pass(8.0, &[0]);
    assert!(rig.is_holding_back());

    rig.pass(2.0, &[0]);
    assert_eq!(rig.down(), [1]);
    assert!(matches!(rig.answers[..], [Err(RequestError::NoSuchPool(_)), Ok(Answer::Pool(_))]));
}

#[test]
fn held_requests_are_bounded_and_leave_room_for_the_cure() {
    let mut rig = Rig::with_pg("a", &[0]);
    rig.ask_to_delete();
    for _ in 0..1025 {
        rig.settle();
        rig.ask_to_create();
    }
    rig.settle();
    assert_eq!(rig.answers, [Err(RequestError::Busy)]);
    rig.operate(OperatorRequest::Down(OsdId(0))).unwrap();
    assert!(rig.map().pool_by_name("data").is_some());
}
