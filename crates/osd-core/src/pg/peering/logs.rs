//! GetLog and GetMissing: fetches the authoritative log, and works out what each copy lacks.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::Holder;
use shoal_protocol::peer::{Reset, ToReplica};
use shoal_protocol::pg::{Cursor, LogSegment, PgInfo};

use super::choose::{Infos, log_reaches};
use super::{Findings, Peering, Stage};
use crate::pg::Context;
use crate::pg::copy::{Log, MissingSet, UndoSet, merge};

impl Peering {
    pub(super) fn get_log(
        &self,
        cx: &mut Context<'_>,
        infos: &Infos,
        authoritative: Holder,
    ) -> Stage {
        let best = &infos[&authoritative];
        // After a loss, that log may lack trims that this one has.
        let trimmed = &mut cx.copy.history.trimmed_through;
        *trimmed = best.history.trimmed_through.min(*trimmed);
        let repairable = (cx.interval().sets.holders().map(|peer| &infos[&peer]))
            .filter(|info| log_reaches(info, best.log_tail));
        let since = repairable.map(|info| info.last_update).fold(best.last_update, Ord::min);
        if cx.copy.log.head() == best.last_update && cx.copy.log.tail() <= since {
            return self.get_missing(cx, None, best);
        }
        let round = cx.shared.new_id();
        cx.send(authoritative, ToReplica::QueryLog { round, since });
        Stage::GetLog { round, from: authoritative }
    }

    /// A copy that is only behind, and misses nothing, need not be asked.
    fn get_missing(&self, cx: &mut Context<'_>, fetched: Option<Log>, best: &PgInfo) -> Stage {
        let (round, me) = (cx.shared.new_id(), cx.me);
        let (started, forks) = (best.last_epoch_started, best.forks.clone());
        let (mut findings, mut awaiting) =
            (Findings { fetched, started, forks, missing: BTreeMap::new() }, BTreeSet::new());
        for peer in cx.interval().sets.holders().filter(|&peer| peer != me) {
            let info = &self.answers[&peer].info;
            let log = findings.fetched.as_ref().unwrap_or(&cx.copy.log);
            // A target that has yet to get any object loses nothing by starting over, and its
            // log may be too short to rewind.
            if !log_reaches(info, log.tail()) || info.last_backfill == Cursor::Start {
                findings.missing.insert(peer, None);
            } else if log.holds(info.last_update) && info.last_complete == info.last_update {
                let own = LogSegment { tail: info.last_update, entries: Vec::new() };
                findings.predict(cx, peer, info, own, Default::default());
            } else {
                let since = log.at_or_before(info.last_update);
                cx.send(peer, ToReplica::QueryLog { round, since });
                awaiting.insert(peer);
            }
        }
        Stage::GetMissing { round, awaiting, findings }
    }

    pub(super) fn on_log(
        &mut self,
        cx: &mut Context<'_>,
        from: Holder,
        answered: u64,
        log: LogSegment,
        held: (MissingSet, UndoSet),
    ) {
        match &mut self.stage {
            Stage::GetLog { round, .. } if *round == answered => {
                let (fetched, me) = (Log::from(log), cx.me);
                self.stage = if cx.copy.log.last_shared(&fetched).is_some() {
                    self.get_missing(cx, Some(fetched), &self.answers[&from].info)
                } else {
                    self.reset(cx, me, Reset::Disown)
                };
            }
            Stage::GetMissing { round, awaiting, findings } if *round == answered => {
                awaiting.remove(&from);
                if !findings.predict(cx, from, &self.answers[&from].info, log, held) {
                    self.stage = self.reset(cx, from, Reset::Disown);
                }
            }
            _ => {}
        }
    }
}

impl Findings {
    /// Runs the merge that the replica will run. False if it cannot succeed.
    fn predict(
        &mut self,
        cx: &Context<'_>,
        peer: Holder,
        info: &PgInfo,
        log: LogSegment,
        (mut missing, mut undo): (MissingSet, UndoSet),
    ) -> bool {
        let sent = self.fetched.as_ref().unwrap_or(&cx.copy.log).since(info.last_update);
        let merged =
            merge(&mut log.into(), &mut missing, &mut undo, &info.last_backfill, &sent.into());
        self.missing.insert(peer, Some(missing));
        merged.is_ok()
    }
}
