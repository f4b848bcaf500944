//! Who holds which copy of a PG.

use std::fmt;
use std::ops::Deref;

use serde::{Deserialize, Serialize};

use crate::OsdId;

/// Which part of each object a copy holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shard(pub u8);

/// One copy of a PG, by where it is. An OSD may have several shards of one PG.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Holder {
    pub osd: OsdId,
    pub shard: Shard,
}

/// OSDs by position. In an erasure-coded pool a position is a shard, and may be a hole.
///
/// As a slice, it is the OSDs that are there. The first is the primary.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Option<OsdId>>", into = "Vec<Option<OsdId>>")]
pub struct OsdSet {
    osds: Vec<OsdId>,
    /// In order.
    holes: Vec<usize>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PgSets {
    pub up: OsdSet,
    pub acting: OsdSet,
    pub is_coded: bool,
}

impl Shard {
    /// All of it, as in a replicated pool.
    pub const WHOLE: Self = Self(u8::MAX);

    /// `None` for a whole copy.
    pub fn number(self) -> Option<u8> {
        (self != Self::WHOLE).then_some(self.0)
    }
}

impl Holder {
    pub fn whole(osd: OsdId) -> Self {
        Self { osd, shard: Shard::WHOLE }
    }

    /// How many copies they come to. A shard that is held twice counts once.
    pub fn count(holders: impl IntoIterator<Item = Self>) -> usize {
        let (mut whole, mut shards) = (0, 0_u64);
        for Self { shard, .. } in holders {
            match shard.number() {
                Some(number) => shards |= 1_u64.unbounded_shl(number.into()),
                None => whole += 1,
            }
        }
        whole + shards.count_ones() as usize
    }

    /// As many of them as can be had with no shard and no OSD twice. Earlier ones are preferred.
    pub fn spread(holders: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let (all, mut chosen) = (Vec::from_iter(holders), Vec::<Self>::new());
        let lacks = |chosen: &[Self], shard| {
            shard == Shard::WHOLE || chosen.iter().all(|it| it.shard != shard)
        };
        for &holder in &all {
            if lacks(&chosen, holder.shard) && chosen.iter().all(|it| it.osd != holder.osd) {
                chosen.push(holder);
            }
        }
        for holder in all.iter().filter(|it| it.shard != Shard::WHOLE) {
            if lacks(&chosen, holder.shard) {
                make_room(holder.shard, &all, &mut chosen, &mut Vec::new());
            }
        }
        chosen
    }
}

impl OsdSet {
    /// An OSD with several shards counts once, since they would be lost together.
    pub fn count_osds(&self) -> usize {
        self.osds.iter().enumerate().filter(|&(at, osd)| !self.osds[..at].contains(osd)).count()
    }

    pub fn positions(&self) -> impl Iterator<Item = Option<OsdId>> + Clone {
        let mut osds = self.osds.iter().copied();
        (0..self.width()).map(move |at| if self.holes.contains(&at) { None } else { osds.next() })
    }

    /// Holes included.
    pub fn width(&self) -> usize {
        self.osds.len() + self.holes.len()
    }

    pub fn holders(&self, is_coded: bool) -> impl Iterator<Item = Holder> + Clone {
        let shard = move |at| if is_coded { Shard(at as u8) } else { Shard::WHOLE };
        let positions = self.positions().enumerate();
        positions.filter_map(move |(at, osd)| Some(Holder { osd: osd?, shard: shard(at) }))
    }

    /// The others leave holes in a coded pool, and in any other the rest move up.
    pub fn keeping(&self, is_coded: bool, stays: impl Fn(OsdId) -> bool) -> Self {
        let positions = self.positions().map(|osd| osd.filter(|&osd| stays(osd)));
        positions.filter(|osd| is_coded || osd.is_some()).collect()
    }
}

impl PgSets {
    pub fn primary(&self) -> Option<OsdId> {
        self.acting.first().copied()
    }

    pub fn leader(&self) -> Option<Holder> {
        self.acting_holders().next()
    }

    pub fn up_holders(&self) -> impl Iterator<Item = Holder> + Clone {
        self.up.holders(self.is_coded)
    }

    pub fn acting_holders(&self) -> impl Iterator<Item = Holder> + Clone {
        self.acting.holders(self.is_coded)
    }

    pub fn acts(&self, holder: Holder) -> bool {
        self.acting_holders().any(|acting| acting == holder)
    }

    /// The acting set, then the rest of the up set.
    pub fn holders(&self) -> impl Iterator<Item = Holder> + Clone {
        self.acting_holders().chain(self.up_holders().filter(|&holder| !self.acts(holder)))
    }

    /// The OSDs of [`Self::holders`].
    pub fn members(&self) -> impl Iterator<Item = OsdId> {
        self.holders().map(|holder| holder.osd)
    }
}

impl Deref for OsdSet {
    type Target = [OsdId];

    fn deref(&self) -> &[OsdId] {
        &self.osds
    }
}

impl FromIterator<Option<OsdId>> for OsdSet {
    fn from_iter<I: IntoIterator<Item = Option<OsdId>>>(positions: I) -> Self {
        let mut set = Self::default();
        for (at, osd) in positions.into_iter().enumerate() {
            match osd {
                Some(osd) => set.osds.push(osd),
                None => set.holes.push(at),
            }
        }
        set
    }
}

impl FromIterator<OsdId> for OsdSet {
    fn from_iter<I: IntoIterator<Item = OsdId>>(osds: I) -> Self {
        Self { osds: osds.into_iter().collect(), holes: Vec::new() }
    }
}

impl From<Vec<Option<OsdId>>> for OsdSet {
    fn from(positions: Vec<Option<OsdId>>) -> Self {
        positions.into_iter().collect()
    }
}

impl From<OsdSet> for Vec<Option<OsdId>> {
    fn from(set: OsdSet) -> Self {
        set.positions().collect()
    }
}

impl<Osds: AsRef<[OsdId]>> PartialEq<Osds> for OsdSet {
    fn eq(&self, osds: &Osds) -> bool {
        self.holes.is_empty() && self.osds == osds.as_ref()
    }
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for OsdSet {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "OsdSet".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let mut schema = Vec::<Option<OsdId>>::json_schema(generator);
        let meaning = "The first OSD is the primary. In an erasure-coded pool each position is a \
                       shard, and null is a shard that no OSD has.";
        schema.insert("description".into(), meaning.into());
        schema
    }
}

impl fmt::Debug for OsdSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |osd: Option<OsdId>| osd.map_or("-".to_owned(), |osd| osd.to_string());
        write!(f, "[{}]", Vec::from_iter(self.positions().map(text)).join(", "))
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.shard.number() {
            Some(shard) => write!(f, "{} (shard {shard})", self.osd),
            None => self.osd.fmt(f),
        }
    }
}

impl fmt::Debug for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Finds the shard an OSD of its own, if need be by moving others along an augmenting path.
fn make_room(
    shard: Shard,
    all: &[Holder],
    chosen: &mut Vec<Holder>,
    tried: &mut Vec<OsdId>,
) -> bool {
    for &holder in all.iter().filter(|it| it.shard == shard) {
        if tried.contains(&holder.osd) {
            continue;
        }
        tried.push(holder.osd);
        match chosen.iter().position(|it| it.osd == holder.osd) {
            None => chosen.push(holder),
            Some(at) if make_room(chosen[at].shard, all, chosen, tried) => chosen[at] = holder,
            Some(_) => continue,
        }
        return true;
    }
    false
}
