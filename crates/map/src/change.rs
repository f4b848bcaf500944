//! The steps from one osdmap to the next.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    Epoch, Flag, Location, Osd, OsdId, OsdMap, OsdSet, PgId, Pool, PoolId, Snapshot, Token, TokenId,
};

/// Everything that differs between `epoch` and the epoch before it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Increment {
    pub epoch: Epoch,
    /// The leader's wall clock, for people to read. No decision rests on it.
    pub unix_time_ms: u64,
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Marks the OSD up. An unknown one is added as out, until an [`Change::In`].
    Boot {
        osd: OsdId,
        uuid: Uuid,
        nonce: u64,
        address: String,
        location: Location,
        seat: String,
        weight: u64,
    },
    Down {
        osd: OsdId,
        reason: DownReason,
    },
    In {
        osd: OsdId,
    },
    Out {
        osd: OsdId,
        automatic: bool,
    },
    /// Only for an OSD that is down.
    Lost {
        osd: OsdId,
    },
    /// Only for an OSD that is down. It counts as lost, and its id is never used again.
    Purge {
        osd: OsdId,
    },
    /// In millionths, up to [`Osd::FULL_REWEIGHT`].
    Reweight {
        osd: OsdId,
        reweight: u32,
    },
    UpThru {
        osd: OsdId,
        epoch: Epoch,
    },
    /// An empty list drops the entry.
    PgTemp {
        pg: PgId,
        osds: OsdSet,
    },
    /// Overrides placement for one PG. An empty list drops the entry.
    PgUpmap {
        pg: PgId,
        osds: OsdSet,
    },
    /// Creates the pool, or replaces its settings.
    SetPool(Pool),
    RemovePool(PoolId),
    SetFlag {
        flag: Flag,
        on: bool,
    },
    /// A value from [`crate::OptionSpec::encode`], or `None` for the default.
    SetOption {
        name: String,
        value: Option<u64>,
    },
    /// Counts these ids, and many after them, among those that lost epochs may have given out.
    WidenGap {
        osd: Option<OsdId>,
        pool: Option<PoolId>,
    },
    AddToken(Token),
    RemoveToken(TokenId),
    AddSnapshot {
        pool: PoolId,
        name: String,
    },
    RemoveSnapshot {
        pool: PoolId,
        name: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DownReason {
    Stopped,
    RefusedConnections,
    SilentToPeers,
    SilentToMonitors,
    Operator,
}

impl Increment {
    /// Whether any PG may start a new interval at this epoch.
    pub fn can_end_intervals(&self) -> bool {
        !self.changes.iter().all(|change| {
            matches!(
                change,
                Change::UpThru { .. }
                    | Change::SetFlag { .. }
                    | Change::SetOption { .. }
                    | Change::AddToken(_)
                    | Change::RemoveToken(_)
                    | Change::AddSnapshot { .. }
                    | Change::RemoveSnapshot { .. }
            )
        })
    }
}

impl OsdMap {
    /// # Panics
    /// If the increment is not for the next epoch.
    pub fn apply(&mut self, increment: &Increment) {
        assert_eq!(increment.epoch, self.epoch.next(), "increments apply in order");
        self.epoch = increment.epoch;
        for change in &increment.changes {
            self.apply_change(change);
        }
    }

    /// Applies one more change within the present epoch, for the author of an increment to judge
    /// each request against the ones before it. A change to something absent does nothing.
    pub fn apply_change(&mut self, change: &Change) {
        let epoch = self.epoch;
        match change {
            Change::Boot { osd: id, uuid, nonce, address, location, seat, weight } => {
                let old = self.osds.get(id);
                let has_moved =
                    old.is_some_and(|old| (&old.location, old.weight) != (location, *weight));
                let osd = Osd {
                    id: *id,
                    uuid: *uuid,
                    address: address.clone(),
                    location: location.clone(),
                    seat: seat.clone(),
                    weight: *weight,
                    reweight: old.map_or(Osd::FULL_REWEIGHT, |old| old.reweight),
                    is_up: true,
                    is_lost: false,
                    is_in: old.is_some_and(|old| old.is_in),
                    auto_out: old.is_some_and(|old| old.auto_out),
                    boot_nonce: *nonce,
                    up_from: epoch,
                    up_thru: old.map_or(Epoch::ZERO, |old| old.up_thru),
                    down_at: old.map_or(Epoch::ZERO, |old| old.down_at),
                };
                self.osds.insert(*id, Arc::new(osd));
                self.next_osd = self.next_osd.max(OsdId(id.0.saturating_add(1)));
                if has_moved {
                    self.place_anew();
                }
            }
            Change::Down { osd, .. } => {
                self.edit(*osd, |osd| (osd.is_up, osd.down_at) = (false, epoch));
            }
            Change::In { osd } => {
                self.edit(*osd, |osd| (osd.is_in, osd.auto_out) = (true, false));
                self.place_anew();
            }
            Change::Out { osd, automatic } => {
                self.edit(*osd, |osd| (osd.is_in, osd.auto_out) = (false, *automatic));
                self.place_anew();
            }
            Change::Lost { osd } => self.edit(*osd, |osd| osd.is_lost = true),
            Change::Purge { osd } => {
                self.osds.remove(osd);
                self.pg_upmap.retain(|_, osds| !osds.contains(osd));
                for (pg, osds) in &mut self.pg_temp {
                    *osds = osds.keeping(self.seatings.contains_key(&pg.pool), |it| it != *osd);
                }
                self.pg_temp.retain(|_, osds| !osds.is_empty());
                self.place_anew();
            }
            Change::Reweight { osd, reweight } => {
                self.edit(*osd, |osd| osd.reweight = *reweight);
                self.place_anew();
            }
            Change::UpThru { osd, epoch } => {
                self.edit(*osd, |osd| osd.up_thru = osd.up_thru.max(*epoch));
            }
            Change::PgTemp { pg, osds } | Change::PgUpmap { pg, osds } => {
                let is_temp = matches!(change, Change::PgTemp { .. });
                let table = if is_temp { &mut self.pg_temp } else { &mut self.pg_upmap };
                if osds.is_empty() {
                    table.remove(pg);
                } else {
                    table.insert(*pg, osds.clone());
                }
            }
            Change::SetPool(pool) => {
                self.pools.insert(pool.id, pool.clone());
                self.next_pool = self.next_pool.max(PoolId(pool.id.0.saturating_add(1)));
                self.place_anew();
            }
            Change::RemovePool(pool) => {
                self.pools.remove(pool);
                self.seatings.remove(pool);
                self.tokens.retain(|_, token| token.grant.pool != Some(*pool));
                self.pg_temp.retain(|pg, _| pg.pool != *pool);
                self.pg_upmap.retain(|pg, _| pg.pool != *pool);
                self.place_anew();
            }
            Change::SetFlag { flag, on: true } => drop(self.flags.insert(*flag)),
            Change::SetFlag { flag, on: false } => drop(self.flags.remove(flag)),
            Change::SetOption { name, value } => self.options.set(name, *value),
            Change::AddToken(token) => drop(self.tokens.insert(token.id, token.clone())),
            Change::RemoveToken(id) => drop(self.tokens.remove(id)),
            Change::WidenGap { osd, pool } => self.widen_gap(*osd, *pool),
            Change::AddSnapshot { pool, name } => {
                if let Some(pool) = self.pools.get_mut(pool) {
                    pool.snapshots.push(Snapshot { name: name.clone(), epoch });
                }
            }
            Change::RemoveSnapshot { pool, name } => {
                if let Some(pool) = self.pools.get_mut(pool) {
                    pool.snapshots.retain(|snapshot| snapshot.name != *name);
                    pool.snapshot_removed = epoch;
                }
            }
        }
    }

    fn edit(&mut self, id: OsdId, edit: impl FnOnce(&mut Osd)) {
        if let Some(osd) = self.osds.get_mut(&id) {
            edit(Arc::make_mut(osd));
        }
    }
}
