//! The operator's requests. Each is idempotent, and no flag stands in its way.

use std::collections::BTreeMap;

use shoal_map::{Change, DownReason, Epoch, OptionSpec, Osd, OsdMap, Pool, Snapshot};
use shoal_protocol::api::PoolSettings;

use super::tokens;
use crate::command::{MAX_PGS, MAX_POOLS};
use crate::{OperatorRequest, RequestError, views};

pub(super) fn judge(
    map: &OsdMap,
    next_epoch: Epoch,
    request: &OperatorRequest,
) -> Result<Option<Change>, RequestError> {
    let find = |id| map.osd(id).ok_or(RequestError::NoSuchOsd(id));
    Ok(match *request {
        OperatorRequest::Down(osd) => {
            find(osd)?.is_up.then_some(Change::Down { osd, reason: DownReason::Operator })
        }
        OperatorRequest::Out(osd) => {
            let found = find(osd)?;
            (found.is_in || found.auto_out).then_some(Change::Out { osd, automatic: false })
        }
        OperatorRequest::In(osd) => (!find(osd)?.is_in).then_some(Change::In { osd }),
        OperatorRequest::Lost { osd, confirmed } => {
            let found = find(osd)?;
            may_give_up(found, confirmed || found.is_lost)?;
            (!found.is_lost).then_some(Change::Lost { osd })
        }
        OperatorRequest::Purge { osd, confirmed } => {
            may_give_up(find(osd)?, confirmed)?;
            Some(Change::Purge { osd })
        }
        OperatorRequest::Reweight { osd, weight } => {
            if !(0.0..=1.0).contains(&weight) {
                return Err(RequestError::invalid("the weight must be a number from 0 to 1"));
            }
            let reweight = (weight * f64::from(Osd::FULL_REWEIGHT)).round() as u32;
            (find(osd)?.reweight != reweight).then_some(Change::Reweight { osd, reweight })
        }
        OperatorRequest::SetFlag { flag, on } => {
            (map.has_flag(flag) != on).then_some(Change::SetFlag { flag, on })
        }
        OperatorRequest::SetOption { ref name, value } => {
            let spec = OptionSpec::find(name).map_err(RequestError::invalid)?;
            let value = value.map(|value| spec.encode(value));
            let value = value.transpose().map_err(RequestError::invalid)?;
            let present = BTreeMap::from(map.options().clone()).get(name).copied();
            (present != value).then(|| Change::SetOption { name: name.clone(), value })
        }
        OperatorRequest::PutPool { ref name, ref settings } => {
            put_pool(map, next_epoch, name, settings)?.map(Change::SetPool)
        }
        OperatorRequest::DeletePool(ref name) => {
            Some(Change::RemovePool(views::find_pool(map, name)?.id))
        }
        OperatorRequest::CreateToken { id, ref name, ref pool, may_write } => {
            tokens::create(map, id, name, pool.as_deref(), may_write)?
        }
        OperatorRequest::RevokeToken(ref name) => Some(tokens::revoke(map, name)?),
        OperatorRequest::CreateSnapshot { ref pool, ref name } => {
            Snapshot::validate_name(name).map_err(RequestError::invalid)?;
            match views::find_pool(map, pool)? {
                pool if pool.snapshot(name).is_some() => None,
                pool if pool.snapshots.len() >= Pool::MAX_SNAPSHOTS => {
                    return Err(RequestError::TooManySnapshots);
                }
                pool => Some(Change::AddSnapshot { pool: pool.id, name: name.clone() }),
            }
        }
        OperatorRequest::RemoveSnapshot { ref pool, ref name } => {
            Snapshot::validate_name(name).map_err(RequestError::invalid)?;
            let pool = views::find_pool(map, pool)?;
            pool.snapshot(name).ok_or_else(|| RequestError::NoSuchSnapshot(name.clone()))?;
            Some(Change::RemoveSnapshot { pool: pool.id, name: name.clone() })
        }
        OperatorRequest::PgUpmap { pg, ref osds } => {
            let size = map.pool_of(pg).ok_or(RequestError::NoSuchPg(pg))?.size;
            let fits = osds.len() == usize::from(size) && super::are_distinct_osds(map, osds);
            if !fits && !osds.is_empty() {
                let cause = format!("PG {pg} needs {size} different OSDs that exist");
                return Err(RequestError::Invalid(cause));
            }
            let present = map.pg_upmap().get(&pg).map_or(&[][..], |osds| osds);
            (present != osds).then(|| Change::PgUpmap { pg, osds: osds.iter().copied().collect() })
        }
    })
}

/// The leader, which has the PGs' reports, words the risk more exactly.
fn may_give_up(osd: &Osd, confirmed: bool) -> Result<(), RequestError> {
    if osd.is_up {
        return Err(RequestError::OsdIsUp(osd.id));
    }
    let risk = "acknowledged writes may be lost".to_owned();
    if confirmed { Ok(()) } else { Err(RequestError::Unconfirmed { osd: osd.id, risk }) }
}

/// The pool's new form, unless it has that already.
fn put_pool(
    map: &OsdMap,
    next_epoch: Epoch,
    name: &str,
    settings: &PoolSettings,
) -> Result<Option<Pool>, RequestError> {
    let existing = map.pool_by_name(name);
    let new = || {
        let pool = Pool::new(map.next_pool_id(), name, next_epoch);
        let Some(erasure) = settings.erasure else { return pool };
        let (size, min_size) = (erasure.k.saturating_add(erasure.m), erasure.k.saturating_add(1));
        Pool { size, min_size, erasure: Some(erasure), ..pool }
    };
    let base = existing.cloned().unwrap_or_else(new);
    if settings.erasure.is_some_and(|erasure| base.erasure != Some(erasure)) {
        return Err(RequestError::ErasureFixed);
    }
    let size = settings.size.unwrap_or(base.size);
    let pool = Pool {
        size,
        min_size: settings.min_size.unwrap_or(base.min_size.min(size)),
        pg_num: settings.pg_num.unwrap_or(base.pg_num),
        recovery_priority: settings.recovery_priority.unwrap_or(base.recovery_priority),
        ..base
    };
    pool.validate().map_err(RequestError::invalid)?;

    let room = MAX_PGS.saturating_sub(map.pools().map(|pool| u64::from(pool.pg_num)).sum());
    match existing {
        Some(old) if old.pg_num != pool.pg_num => Err(RequestError::PgNumFixed(old.pg_num)),
        Some(old) => Ok((*old != pool).then_some(pool)),
        None if map.pools().count() >= MAX_POOLS => Err(RequestError::TooManyPools),
        None if u64::from(pool.pg_num) > room => Err(RequestError::TooManyPgs { room }),
        None => Ok(Some(pool)),
    }
}
