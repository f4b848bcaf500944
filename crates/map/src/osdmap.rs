use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::gap::Gap;
use crate::placement::{Placement, Seating};
use crate::{ClusterId, Epoch, Options, OsdId, OsdSet, PgId, PgSets, Pool, PoolId, Token, TokenId};

/// The cluster at one epoch. Only [`OsdMap::apply`] changes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OsdMap {
    pub(crate) cluster: ClusterId,
    pub(crate) epoch: Epoch,
    pub(crate) flags: BTreeSet<Flag>,
    pub(crate) options: Options,
    /// Shared, since each epoch starts as a copy of the last.
    pub(crate) osds: BTreeMap<OsdId, Arc<Osd>>,
    pub(crate) pools: BTreeMap<PoolId, Pool>,
    pub(crate) pg_temp: BTreeMap<PgId, OsdSet>,
    pub(crate) pg_upmap: BTreeMap<PgId, OsdSet>,
    /// Of each erasure-coded pool, by the PG's seed.
    pub(crate) seatings: BTreeMap<PoolId, Arc<Vec<Seating>>>,
    pub(crate) tokens: BTreeMap<TokenId, Token>,
    pub(crate) gaps: Vec<Gap>,
    pub(crate) next_osd: OsdId,
    pub(crate) next_pool: PoolId,
    #[serde(skip)]
    pub(crate) placement: Placement,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Osd {
    pub id: OsdId,
    pub uuid: Uuid,
    pub address: String,
    pub location: Location,
    /// Its place in the deployment, such as a pod's name, or empty. It is no identity: an OSD that
    /// boots in the seat of one that is down replaces it.
    pub seat: String,
    /// Its capacity in MiB.
    pub weight: u64,
    /// The operator's factor on `weight`, in millionths.
    pub reweight: u32,
    pub is_up: bool,
    pub is_in: bool,
    /// It is out by the monitor's choice, and comes back in when it boots.
    pub auto_out: bool,
    /// The operator has said that its data is gone, so no PG waits for it. A boot undoes this.
    pub is_lost: bool,
    /// Picked by the OSD for each boot, so that it can tell its own from an earlier one.
    pub boot_nonce: u64,
    /// The epoch of its latest boot.
    pub up_from: Epoch,
    /// It may have served, as primary, any interval that began at or before this epoch.
    pub up_thru: Epoch,
    pub down_at: Epoch,
}

/// An OSD's failure domains.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub zone: String,
    pub host: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Flag {
    NoOut,
    NoDown,
    NoUp,
    NoIn,
    NoRecover,
    NoBackfill,
    NoRebalance,
    NoScrub,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no flag {0:?}; the flags are {all}", all = Flag::ALL.map(Flag::name).join(", "))]
pub struct UnknownFlag(String);

impl OsdMap {
    /// The first map of a cluster, at epoch 1.
    pub fn new(cluster: ClusterId) -> Self {
        Self {
            cluster,
            epoch: Epoch(1),
            flags: BTreeSet::new(),
            options: Options::default(),
            osds: BTreeMap::new(),
            pools: BTreeMap::new(),
            pg_temp: BTreeMap::new(),
            pg_upmap: BTreeMap::new(),
            seatings: BTreeMap::new(),
            tokens: BTreeMap::new(),
            gaps: Vec::new(),
            next_osd: OsdId(0),
            next_pool: PoolId(1),
            placement: Placement::default(),
        }
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn flags(&self) -> &BTreeSet<Flag> {
        &self.flags
    }

    pub fn has_flag(&self, flag: Flag) -> bool {
        self.flags.contains(&flag)
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn osds(&self) -> impl Iterator<Item = &Osd> + Clone {
        self.osds.values().map(Arc::as_ref)
    }

    pub fn osd(&self, id: OsdId) -> Option<&Osd> {
        self.osds.get(&id).map(Arc::as_ref)
    }

    pub fn osd_by_uuid(&self, uuid: Uuid) -> Option<&Osd> {
        self.osds().find(|osd| osd.uuid == uuid)
    }

    /// The epoch of the OSD's boot, if it is up. A different answer means a different process.
    pub fn running_since(&self, id: OsdId) -> Option<Epoch> {
        self.osd(id).filter(|osd| osd.is_up).map(|osd| osd.up_from)
    }

    pub fn is_up(&self, id: OsdId) -> bool {
        self.running_since(id).is_some()
    }

    /// Whether the OSD's data may yet come back: it has been neither declared lost nor purged.
    pub fn may_return(&self, id: OsdId) -> bool {
        self.osd(id).is_some_and(|osd| !osd.is_lost)
    }

    /// The OSD that has booted in this one's seat since it last ran.
    pub fn successor(&self, osd: &Osd) -> Option<&Osd> {
        let has_left_seat = !osd.is_up && !osd.seat.is_empty();
        let later = |other: &&Osd| other.seat == osd.seat && other.up_from > osd.up_from;
        has_left_seat.then(|| self.osds().filter(later).max_by_key(|other| other.up_from))?
    }

    pub fn tokens(&self) -> impl Iterator<Item = &Token> {
        self.tokens.values()
    }

    pub fn token(&self, id: TokenId) -> Option<&Token> {
        self.tokens.get(&id)
    }

    pub fn next_osd_id(&self) -> OsdId {
        self.next_osd
    }

    pub fn pools(&self) -> impl Iterator<Item = &Pool> + Clone {
        self.pools.values()
    }

    pub fn pool(&self, id: PoolId) -> Option<&Pool> {
        self.pools.get(&id)
    }

    pub fn pool_by_name(&self, name: &str) -> Option<&Pool> {
        self.pools().find(|pool| pool.name == name)
    }

    pub fn next_pool_id(&self) -> PoolId {
        self.next_pool
    }

    pub fn pgs(&self) -> impl Iterator<Item = PgId> {
        self.pools().flat_map(Pool::pgs)
    }

    /// The PG's pool, if the PG exists.
    pub fn pool_of(&self, pg: PgId) -> Option<&Pool> {
        self.pool(pg.pool).filter(|pool| pg.seed < pool.pg_num)
    }

    pub fn pg_temp(&self) -> &BTreeMap<PgId, OsdSet> {
        &self.pg_temp
    }

    pub fn pg_upmap(&self) -> &BTreeMap<PgId, OsdSet> {
        &self.pg_upmap
    }

    /// Where the PG's copies belong, on OSDs that are up or down.
    pub fn placed(&self, pg: PgId) -> &[OsdId] {
        match self.listed(pg) {
            Some(osds) => osds,
            None => self.placement.osds(self, pg),
        }
    }

    /// The same, by position.
    pub fn placed_set(&self, pg: PgId) -> OsdSet {
        self.listed(pg).map_or_else(|| self.placed(pg).iter().copied().collect(), OsdSet::clone)
    }

    pub fn sets(&self, pg: PgId) -> PgSets {
        let is_coded = self.seatings.contains_key(&pg.pool);
        let running = |osds: &OsdSet| osds.keeping(is_coded, |osd| self.is_up(osd));
        let up = self.listed(pg).map_or_else(|| self.running(self.placed(pg)).collect(), running);
        let temp = self.pg_temp.get(&pg).map(running).filter(|temp| !temp.is_empty());
        PgSets { acting: temp.unwrap_or_else(|| up.clone()), up, is_coded }
    }

    pub fn primary(&self, pg: PgId) -> Option<OsdId> {
        self.running(self.temp_of(pg)).chain(self.running(self.placed(pg))).next()
    }

    /// Whether an OSD that is up is in the PG's up set or acting set.
    pub fn is_member(&self, pg: PgId, osd: OsdId) -> bool {
        (self.placed(pg).contains(&osd) || self.temp_of(pg).contains(&osd)) && self.is_up(osd)
    }

    /// The placement that the map spells out, if it does. The operator's holds only while all of its
    /// OSDs are in and it has the pool's size.
    pub(crate) fn listed(&self, pg: PgId) -> Option<&OsdSet> {
        let holds = |osds: &&OsdSet| {
            self.pool_of(pg).is_some_and(|pool| osds.len() == usize::from(pool.size))
                && osds.iter().all(|&id| self.osd(id).is_some_and(|osd| osd.is_in))
        };
        let seated = || Some(&self.seatings.get(&pg.pool)?.get(pg.seed as usize)?.osds);
        self.pg_upmap.get(&pg).filter(holds).or_else(seated)
    }

    /// A copy that neither keeps this one's placements alive nor carries them through changes.
    pub(crate) fn without_placement(&self) -> Self {
        Self { placement: Placement::default(), ..self.clone() }
    }

    fn temp_of(&self, pg: PgId) -> &[OsdId] {
        self.pg_temp.get(&pg).map_or(&[], |osds| osds)
    }

    fn running(&self, osds: &[OsdId]) -> impl Iterator<Item = OsdId> {
        osds.iter().copied().filter(|&id| self.is_up(id))
    }
}

impl Osd {
    pub const FULL_REWEIGHT: u32 = 1_000_000;
}

impl Flag {
    pub const ALL: [Self; 8] = [
        Self::NoOut,
        Self::NoDown,
        Self::NoUp,
        Self::NoIn,
        Self::NoRecover,
        Self::NoBackfill,
        Self::NoRebalance,
        Self::NoScrub,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoOut => "noout",
            Self::NoDown => "nodown",
            Self::NoUp => "noup",
            Self::NoIn => "noin",
            Self::NoRecover => "norecover",
            Self::NoBackfill => "nobackfill",
            Self::NoRebalance => "norebalance",
            Self::NoScrub => "noscrub",
        }
    }
}

impl fmt::Display for Flag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Flag {
    type Err = UnknownFlag;

    fn from_str(name: &str) -> Result<Self, UnknownFlag> {
        let flag = Self::ALL.into_iter().find(|flag| flag.name() == name);
        flag.ok_or_else(|| UnknownFlag(name.chars().take(64).collect()))
    }
}
