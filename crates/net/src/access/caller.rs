//! What each kind of caller may do.

use std::future::pending;
use std::sync::Arc;

use http::Method;
use shoal_map::{Grant, OsdMap, PoolId, TokenId};
use tokio::sync::watch;

pub(super) type Maps = watch::Receiver<Option<Arc<OsdMap>>>;

/// Whoever has been let in. On a daemon with no credentials, everyone counts as a daemon.
#[derive(Clone, Debug)]
pub struct Caller(pub(super) Rank);

#[derive(Clone, Debug)]
pub(super) enum Rank {
    Daemon,
    Admin,
    Token { id: TokenId, grant: Grant, maps: Maps },
}

/// Who may use a route, besides admins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Any valid token may `GET`.
    Everyone,
    /// A read-only token of the whole cluster may `GET` and `HEAD`.
    Readers,
    /// So may a token of the pool that the route's first parameter names.
    PoolReaders,
    /// As well as that, a token that writes to that pool may use any method.
    PoolUsers,
}

impl Audience {
    /// `None` for a route that is only for admins.
    pub(crate) fn of(route: &str, table: &[(&str, Self)]) -> Option<Self> {
        table.iter().find(|it| it.0 == route).map(|it| it.1)
    }
}

impl Caller {
    /// Whether it has the cluster secret.
    pub fn is_daemon(&self) -> bool {
        matches!(self.0, Rank::Daemon)
    }

    /// Whether it may use the objects of `pool`, or why not. `None` is a pool that does not exist.
    pub fn check_pool(&self, pool: Option<PoolId>, is_write: bool) -> Result<(), &'static str> {
        check_pool(self.grant(), pool, is_write)
    }

    /// `audience` is `None` for a route that is only for admins.
    pub(super) fn check_route(
        &self,
        audience: Option<Audience>,
        method: &Method,
        pool: Option<&str>,
    ) -> Result<(), &'static str> {
        let Rank::Token { grant, maps, .. } = &self.0 else { return Ok(()) };
        let pool = || Some(maps.borrow().as_ref()?.pool_by_name(pool?)?.id);
        check_grant(*grant, audience, method, pool)
    }

    /// Ends when its token is revoked, and so for some callers never.
    pub(crate) async fn revoked(self) {
        if let Rank::Token { id, mut maps, .. } = self.0
            && maps
                .wait_for(|map| map.as_ref().is_none_or(|it| it.token(id).is_none()))
                .await
                .is_ok()
        {
            return;
        }
        pending().await
    }

    fn grant(&self) -> Grant {
        match self.0 {
            Rank::Daemon | Rank::Admin => Grant::ADMIN,
            Rank::Token { grant, .. } => grant,
        }
    }
}

/// `pool` finds the pool that the route names.
pub(crate) fn check_grant(
    grant: Grant,
    audience: Option<Audience>,
    method: &Method,
    pool: impl FnOnce() -> Option<PoolId>,
) -> Result<(), &'static str> {
    let is_write = !matches!(*method, Method::GET | Method::HEAD);
    match (audience, is_write) {
        _ if grant == Grant::ADMIN => Ok(()),
        (Some(Audience::Everyone), false) => Ok(()),
        (Some(Audience::Readers), false) if grant.pool.is_none() => Ok(()),
        (Some(Audience::Readers), false) => {
            Err("this token is only for one pool's objects; use a read-only or an admin token")
        }
        (Some(Audience::PoolReaders), false) | (Some(Audience::PoolUsers), _) => {
            check_pool(grant, pool(), is_write)
        }
        _ => Err("this token may not do that; use an admin token"),
    }
}

fn check_pool(grant: Grant, pool: Option<PoolId>, is_write: bool) -> Result<(), &'static str> {
    match grant {
        Grant { pool: Some(own), .. } if Some(own) != pool => {
            Err("this token is for another pool; use one for this pool, or an admin token")
        }
        Grant { may_write: false, .. } if is_write => {
            Err("this token is read-only; use one that may write")
        }
        _ => Ok(()),
    }
}
