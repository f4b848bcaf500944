use serde_json::{Value, json};
use shoal_protocol::api::Applied;

use super::*;

impl Rig {
    /// Gives `size`, `min_size`, `pg_num` and `recovery_priority`.
    fn put(&mut self, name: &str, body: Value) -> Result<(u8, u8, u32, i8), RequestError> {
        match self.put_pool(name, views::pool_settings(body)?)? {
            Answer::Pool(it) => Ok((it.size, it.min_size, it.pg_num, it.recovery_priority)),
            other => panic!("{other:?} is not a pool"),
        }
    }
}

#[test]
fn a_pool_takes_defaults_and_changes_only_what_is_given() {
    let mut rig = Rig::new("");
    assert_eq!(rig.put("a", json!({})), Ok((3, 2, 32, 0)));
    assert_eq!(rig.map().pool_by_name("a").unwrap().created, Epoch(2));
    for (size, min_size) in [(1, 1), (2, 2), (4, 2), (5, 2)] {
        assert_eq!(
            rig.put(&format!("p{size}"), json!({"size": size})),
            Ok((size, min_size, 32, 0))
        );
    }
    assert_eq!(rig.put("a", json!({"min_size": 1, "recovery_priority": -3})), Ok((3, 1, 32, -3)));
    let epoch = rig.epoch();
    assert_eq!(rig.put("a", json!({"size": 3, "pg_num": 32})), Ok((3, 1, 32, -3)));
    assert_eq!(rig.epoch(), epoch);
    assert_eq!(rig.put("a", json!({"size": 5})), Ok((5, 1, 32, -3)));
    assert_eq!(rig.put("a", json!({"min_size": 4})), Ok((5, 4, 32, -3)));
    assert_eq!(rig.put("a", json!({"size": 3})), Ok((3, 3, 32, -3)));
}

#[test]
fn bad_pools_are_refused_and_change_nothing() {
    let mut rig = Rig::new("");
    rig.put("a", json!({})).unwrap();
    assert_eq!(rig.put("a", json!({"pg_num": 8, "size": 2})), Err(RequestError::PgNumFixed(32)));
    assert_eq!(rig.put("a", json!({"erasure": {"k": 2, "m": 1}})), Err(RequestError::ErasureFixed));
    assert_eq!(
        rig.put("b", json!({"pg_num": 65_536})),
        Err(RequestError::TooManyPgs { room: 65_504 })
    );
    for body in [json!({"size": 0}), json!({"min_size": 4}), json!({"pg_num": 0}), json!(null)] {
        assert!(matches!(rig.put("b", body), Err(RequestError::Invalid(_))));
    }
    assert!(matches!(rig.put("../b", json!({})), Err(RequestError::Invalid(_))));
    assert_eq!(rig.epoch(), Epoch(2));
}

#[test]
fn pools_are_bounded_within_one_epoch_too_and_ids_are_never_reused() {
    let mut rig = Rig::new("");
    let settings = PoolSettings { pg_num: Some(1), ..Default::default() };
    for pool in 0..257 {
        let (name, settings) = (pool.to_string(), settings.clone());
        rig.leader.handle_request((), OperatorRequest::PutPool { name, settings });
    }
    rig.settle();
    assert_eq!((rig.answers.pop(), rig.epoch()), (Some(Err(RequestError::TooManyPools)), Epoch(2)));

    let delete = OperatorRequest::DeletePool("255".to_owned());
    rig.operate(delete.clone()).unwrap();
    assert_eq!(rig.operate(delete), Err(RequestError::NoSuchPool("255".to_owned())));
    rig.put("255", json!({})).unwrap();
    assert_eq!(rig.map().pool_by_name("255").unwrap().id, PoolId(257));
}

#[test]
fn a_repeated_request_succeeds_without_an_epoch() {
    let mut rig = Rig::new("a");
    let option = |value| OperatorRequest::SetOption { name: "full_ratio".to_owned(), value };
    for request in [
        OperatorRequest::Down(OsdId(0)),
        OperatorRequest::Out(OsdId(0)),
        OperatorRequest::In(OsdId(0)),
        OperatorRequest::SetFlag { flag: Flag::NoOut, on: true },
        option(Some(0.5)),
        option(None),
    ] {
        let applied = Ok(Answer::Applied(Applied { epoch: rig.epoch().next() }));
        assert_eq!(rig.operate(request.clone()), applied);
        assert_eq!(rig.operate(request), applied);
    }
    assert_eq!(rig.map().options().full_ratio, 0.95);
}

#[test]
fn requests_about_one_osd_keep_their_order_and_get_an_epoch_each() {
    let mut rig = Rig::new("a");
    for request in [OperatorRequest::Out, OperatorRequest::In, OperatorRequest::Out] {
        rig.leader.handle_request((), request(OsdId(0)));
    }
    rig.settle();
    let applied = [3, 4, 5].map(|epoch| Ok(Answer::Applied(Applied { epoch: Epoch(epoch) })));
    assert_eq!(rig.answers, applied);
    assert_eq!(rig.out(), [0]);
}

#[test]
fn each_bad_request_gets_its_own_error() {
    let mut rig = Rig::with_pg("ab", &[0, 1]);
    let (before, absent) = (rig.epoch(), PgId { seed: 1, ..PG });
    assert_eq!(rig.operate(OperatorRequest::In(OsdId(2))), Err(RequestError::NoSuchOsd(OsdId(2))));
    let upmap = |pg, osds: &[u32]| OperatorRequest::PgUpmap { pg, osds: ids(osds) };
    assert_eq!(rig.operate(upmap(absent, &[])), Err(RequestError::NoSuchPg(absent)));
    let option = |name: &str, value| OperatorRequest::SetOption { name: name.to_owned(), value };
    for request in [
        upmap(PG, &[0]),
        upmap(PG, &[0, 0]),
        upmap(PG, &[0, 2]),
        option("nosuch", None),
        option("full_ratio", Some(f64::NAN)),
    ] {
        assert!(matches!(rig.operate(request), Err(RequestError::Invalid(_))));
    }
    assert_eq!(rig.epoch(), before);
}

#[test]
fn a_full_queue_refuses_the_newest_request() {
    let mut rig = Rig::new("a");
    (0..1025).for_each(|_| rig.leader.handle_request((), OperatorRequest::In(OsdId(0))));
    rig.poll();
    assert_eq!(rig.answers, [Err(RequestError::Busy)]);
}
