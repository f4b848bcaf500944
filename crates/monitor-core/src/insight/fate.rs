//! What becomes of one PG when some running OSDs stop. With none, this is how it stands now.

use std::collections::BTreeSet;

use shoal_map::{Holder, OsdId};
use shoal_protocol::pg::PgState;

use super::Insight;
use crate::statistics::PgStatus;

pub(super) struct Fate {
    /// The copies that would still run and lack nothing. Until it has peered, its acting set
    /// stands in for those.
    pub(super) whole: Vec<Holder>,
    pub(super) is_inactive: bool,
    pub(super) is_degraded: bool,
    /// Some of its data would be on no running OSD, as far as the reports show.
    pub(super) is_lost: bool,
    /// Why this PG cannot spare the OSDs.
    pub(super) danger: Option<Danger>,
}

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Danger {
    Lost,
    BelowMinSize,
    Unsettled,
    Thin,
}

impl Insight<'_> {
    pub(super) fn fate(&self, pg: &PgStatus<'_>, stopping: &BTreeSet<OsdId>) -> Fate {
        let (size, min_size) = self.sizes(pg.id);
        let stays = |osd: &OsdId| !stopping.contains(osd);
        let is_in = |state| pg.state.contains(state);
        let is_blocked = is_in(PgState::DOWN) || is_in(PgState::INCOMPLETE);
        let acting = pg.sets.acting.iter().copied().filter(stays).count();
        let staying = pg.sets.acting.keeping(false, |osd| stays(&osd));
        let is_below_min_size = staying.count_osds() < min_size;

        let mut whole = match pg.whole_copies() {
            _ if is_blocked => Vec::new(),
            whole => whole.unwrap_or_else(|| pg.sets.acting_holders().collect()),
        };
        whole.retain(|holder| stays(&holder.osd));
        let copies = Holder::count(whole.iter().copied());
        let apart = Holder::spread(whole.iter().copied()).len();
        // A member has every write since it joined, and a source has what came before.
        let sources = pg.peered().into_iter().flat_map(|report| &report.sources);
        let sources = sources.filter(|source| stays(&source.osd));
        let with_sources = Holder::count(whole.iter().chain(sources).copied());
        let has_unfound = pg.peered().is_some_and(|report| report.unfound > 0);
        let is_lost = has_unfound || copies.max(acting.min(with_sources)) < pg.needed;

        let loses_member = acting < pg.sets.acting.len();
        let is_concerned = loses_member || !pg.sets.up.iter().chain(pg.strays()).all(stays);
        let danger = match () {
            () if stopping.is_empty() => None,
            () if is_concerned && is_lost && !is_blocked => Some(Danger::Lost),
            () if loses_member && is_below_min_size => Some(Danger::BelowMinSize),
            () if loses_member && !is_in(PgState::ACTIVE) => Some(Danger::Unsettled),
            // It may be asking any OSD that once held it.
            () if is_in(PgState::PEERING) => Some(Danger::Unsettled),
            () => (is_concerned && !is_blocked && apart < min_size).then_some(Danger::Thin),
        };
        let was_degraded = is_in(PgState::DEGRADED);
        Fate {
            is_inactive: is_blocked || is_below_min_size,
            is_degraded: !is_blocked
                && acting > 0
                && (staying.count_osds() < size || was_degraded && apart < size),
            whole,
            is_lost,
            danger,
        }
    }
}

impl Danger {
    /// It follows a count of PGs.
    pub(super) fn words(self) -> &'static str {
        match self {
            Self::Lost => "would have no whole copy, or too few shards, on running OSDs",
            Self::BelowMinSize => "would be below min_size",
            Self::Unsettled => "that are not active might not become so",
            Self::Thin => "that are healing would have fewer whole copies than min_size",
        }
    }
}
