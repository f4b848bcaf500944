use shoal_map::{Grant, TokenId};

use super::*;
use crate::command::MAX_TOKENS;

impl Rig {
    fn create(&mut self, id: u64, name: &str, pool: Option<&str>) -> Result<(), RequestError> {
        let (id, name, pool) = (TokenId(id), name.to_owned(), pool.map(Into::into));
        self.operate(OperatorRequest::CreateToken { id, name, pool, may_write: true }).map(drop)
    }
}

#[test]
fn a_token_lasts_until_it_is_revoked_or_its_pool_is_deleted() {
    let mut rig = Rig::healthy();
    rig.create(1, "all", None).unwrap();
    rig.create(2, "one", Some("data")).unwrap();
    let grant = |rig: &Rig, id| rig.map().token(TokenId(id)).map(|token| token.grant);
    assert_eq!(grant(&rig, 1), Some(Grant::ADMIN));
    assert_eq!(grant(&rig, 2), Some(Grant { pool: Some(PG.pool), may_write: true }));

    rig.operate(OperatorRequest::RevokeToken("all".into())).unwrap();
    rig.commit(vec![Request::Operator(OperatorRequest::DeletePool("data".into()))]);
    assert_eq!(rig.map().tokens().count(), 0);
}

#[test]
fn a_taken_or_odd_name_an_absent_pool_and_one_token_too_many_are_refused() {
    let mut rig = Rig::healthy();
    rig.create(0, "taken", None).unwrap();
    assert_eq!(rig.create(1, "taken", None), Err(RequestError::TokenExists("taken".into())));
    assert_eq!(rig.create(1, "a", Some("b")), Err(RequestError::NoSuchPool("b".into())));
    for name in ["", "..", "a b", "a\n", &"a".repeat(65)] {
        assert!(matches!(rig.create(1, name, None), Err(RequestError::Invalid(_))), "{name:?}");
    }
    (1..MAX_TOKENS as u64).for_each(|id| rig.create(id, &id.to_string(), None).unwrap());
    assert_eq!(rig.create(u64::MAX, "last", None), Err(RequestError::TooManyTokens));
}
