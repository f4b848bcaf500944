//! What one rop does: it reads its sources, makes each target's chunks, and has them stored.
//!
//! A pull's only target is the primary. A push's sources include it.

use std::collections::BTreeMap;

use shoal_map::{Holder, Shard};
use shoal_protocol::object::{Chunk, ObjectId, Wanted};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::RecoveryKind;
use shoal_store_model::Read;

use super::Active;
use super::rops::{Item, Rop, Route, Stage};
use crate::Rare;
use crate::completion::{Committed, ReadFor};
use crate::pg::Context;
use crate::pg::copy::space_for;
use crate::pg::scheme::Scheme;
use crate::shared::Urgency;

/// For each target, the chunks to store and the objects to remove.
type Loads = BTreeMap<Holder, (Vec<Chunk>, Vec<ObjectId>)>;

impl Active {
    pub(super) fn start_transfer(&mut self, cx: &mut Context<'_>, id: u64, mut rop: Rop) {
        let batch = &rop.batch;
        let wanted = |item: &Item| {
            let same_family_but = self.differing_relatives(cx, item, &batch.sources);
            Some(Wanted {
                object: item.object.clone(),
                version: item.version?,
                start: item.next.clone()?,
                same_family_but,
            })
        };
        let objects: Vec<Wanted> = batch.items.iter().filter_map(wanted).collect();
        if objects.is_empty() {
            return self.carry(cx, id, rop, BTreeMap::new());
        }
        let is_being_written =
            |it: &Wanted| self.writes.latest_to_family(&it.object) > self.writes.stored_locally;
        let must_wait = self.writes.is_storing_repair() || objects.iter().any(is_being_written);
        let max_bytes = cx.rop_limits(batch.urgency).bytes;
        for &source in &batch.sources {
            let (objects, purpose) = (objects.clone(), ReadFor::Rop { rop: id });
            match source == cx.me {
                false => cx.send(source, ToReplica::Pull { rop: id, objects, max_bytes }),
                true if must_wait => {
                    cx.read_after_commits(Read::Chunks { objects, max_bytes }, purpose)
                }
                true => cx.read(Read::Chunks { objects, max_bytes }, purpose),
            }
        }
        rop.stage = Stage::Reading { come: BTreeMap::new() };
        self.rops.running.insert(id, rop);
    }

    /// From a source, which may be the primary's own disk.
    pub(super) fn on_pulled(
        &mut self,
        cx: &mut Context<'_>,
        source: Holder,
        id: u64,
        chunks: Vec<Option<Chunk>>,
    ) {
        let Some(Rop { stage: Stage::Reading { come }, batch, .. }) =
            self.rops.running.get_mut(&id)
        else {
            return;
        };
        come.insert(source, chunks);
        if come.len() == batch.sources.len() {
            let come = std::mem::take(come);
            let rop = self.rops.running.remove(&id).expect("it is running");
            self.carry(cx, id, rop, come);
        }
    }

    fn carry(
        &mut self,
        cx: &mut Context<'_>,
        id: u64,
        mut rop: Rop,
        come: BTreeMap<Holder, Vec<Option<Chunk>>>,
    ) {
        let mut come: Vec<_> =
            come.into_iter().map(|(peer, chunks)| (peer, chunks.into_iter())).collect();
        let (mut pieces, mut left_out) = (Vec::new(), Vec::new());
        for mut item in std::mem::take(&mut rop.batch.items) {
            if item.version.is_some() {
                let read =
                    come.iter_mut().map(|(source, chunks)| (*source, chunks.next())).collect();
                let Some(piece) = self.check(cx, &item, read) else {
                    left_out.push(item);
                    continue;
                };
                item.next = piece[0].next.clone();
                pieces.push(piece);
            } else {
                item.next = None;
            }
            rop.batch.items.push(item);
        }
        let mut loads = loads(cx, &rop, pieces);
        rop.carried = loads.values().flat_map(|(chunks, _)| chunks).map(Chunk::usage).sum();
        let awaiting = loads.keys().copied().collect();
        if let Some((chunks, _)) = loads.remove(&cx.me) {
            // A full cluster still serves reads, so what a client waits for may use half of the reserve.
            let full_ratio = cx.options().full_ratio;
            let ratio = match rop.batch.urgency {
                Urgency::Client => full_ratio.midpoint(1.0),
                Urgency::Background => full_ratio,
            };
            let Some(room) = cx.shared.space.pledge_within(space_for(&chunks), ratio) else {
                rop.batch.items.extend(left_out);
                return self.give_up_for_want_of_room(cx, rop.batch, cx.me);
            };
            let (ops, amount) = cx.copy.receive(chunks);
            cx.commit_into(
                room,
                ops,
                Committed::Chunks { rop: id, kind: RecoveryKind::Recovery, amount },
            );
        }
        for (target, (chunks, remove)) in loads {
            cx.send(
                target,
                ToReplica::Push { rop: id, kind: rop.batch.route.kind(), chunks, remove },
            );
        }
        self.await_storing(cx, id, rop, awaiting, left_out);
    }

    /// Gives each source's chunk if all are what was asked for, and rules out those whose is not. A
    /// source gives nothing for the items that did not fit.
    fn check(
        &mut self,
        cx: &mut Context<'_>,
        item: &Item,
        read: Vec<(Holder, Option<Option<Chunk>>)>,
    ) -> Option<Vec<Chunk>> {
        let (sources, object, mut good) = (read.len(), &item.object, Vec::<Chunk>::new());
        for (source, chunk) in read {
            let Some(chunk) = chunk else { continue };
            let fits =
                |chunk: &Chunk| good.first().is_none_or(|first| Scheme::fit_together(first, chunk));
            match chunk {
                Some(chunk) if item.expects(&chunk) && fits(&chunk) => good.push(chunk),
                // Each shard shares as its own disk happens to be laid out.
                Some(chunk)
                    if item.expects(&chunk) && (chunk.base.is_some() || good[0].base.is_some()) =>
                {
                    cx.reached(Rare::SharingGivenUp);
                    self.backlog.unshared.insert(object.clone());
                }
                _ if source == cx.me => {
                    cx.warn(format!("cannot read {object:?}, so it is fetched from another copy"));
                    self.doubt_own_copy(cx, object, item.version?);
                }
                other => {
                    cx.reached(Rare::SourceRuledOut);
                    let tried = self.backlog.tried.entry(object.clone()).or_default();
                    tried.insert(source, other.map(|chunk| chunk.meta.version));
                }
            }
        }
        (good.len() == sources).then_some(good)
    }
}

fn loads(cx: &mut Context<'_>, rop: &Rop, pieces: Vec<Vec<Chunk>>) -> Loads {
    let (items, sources) =
        (&rop.batch.items, Vec::from_iter(rop.batch.sources.iter().map(|it| it.shard)));
    let mut shards: Vec<Shard> =
        items.iter().flat_map(|item| &item.targets).map(|it| it.shard).collect();
    shards.sort_unstable();
    shards.dedup();
    for chunk in pieces.iter().map(|piece| &piece[0]) {
        let is_recovery = rop.batch.route != Route::Push(RecoveryKind::Backfill);
        let reached = [
            (sources.len() > 1, Rare::ShardRebuilt),
            (is_recovery && !chunk.object.is_head(), Rare::CloneRecovered),
            (chunk.base.is_some(), Rare::SharingRecovered),
        ];
        reached
            .into_iter()
            .filter(|(is_reached, _)| *is_reached)
            .for_each(|(_, it)| cx.reached(it));
    }
    let (mut rebuilt, mut loads) =
        (cx.scheme().rebuild(&sources, pieces, &shards).into_iter(), Loads::new());
    for item in items {
        let by_shard = item.version.and_then(|_| rebuilt.next());
        for target in &item.targets {
            let (chunks, remove) = loads.entry(*target).or_default();
            match &by_shard {
                Some(all) => {
                    chunks.push(all[shards.partition_point(|it| *it < target.shard)].clone())
                }
                None => remove.push(item.object.clone()),
            }
        }
    }
    loads
}
