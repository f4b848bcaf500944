//! A rop that sends the primary's objects to replicas, for log recovery or backfill.

use std::collections::BTreeMap;

use shoal_map::OsdId;
use shoal_protocol::object::{Chunk, ObjectId, Progress};
use shoal_protocol::peer::ToReplica;
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use super::rops::Route;
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::shared::Urgency;

impl Active {
    pub(super) fn start_push(
        &mut self,
        cx: &mut Context<'_>,
        rop: u64,
        objects: Vec<(ObjectId, Progress)>,
        urgency: Urgency,
    ) {
        if objects.is_empty() {
            return self.send_push(cx, rop, Vec::new());
        }
        let is_being_written = |(object, _): &(ObjectId, _)| {
            self.writes.latest_to(object) > self.writes.stored_locally
        };
        let must_wait = self.writes.is_storing_repair() || objects.iter().any(is_being_written);
        let read = Read::Chunks { objects, max_bytes: cx.rop_limits(urgency).bytes };
        if must_wait {
            cx.read_after_commits(read, ReadFor::Rop { rop });
        } else {
            cx.read(read, ReadFor::Rop { rop });
        }
    }

    pub(super) fn on_push_read(
        &mut self,
        cx: &mut Context<'_>,
        rop: u64,
        result: Result<ReadResult, ReadError>,
    ) {
        match result {
            Ok(ReadResult::Chunks(chunks)) => self.send_push(cx, rop, chunks),
            _ => self.send_push(cx, rop, vec![None]),
        }
    }

    fn send_push(&mut self, cx: &mut Context<'_>, id: u64, chunks: Vec<Option<Chunk>>) {
        let Some(mut rop) = self.rops.running.remove(&id) else { return };
        let Route::Push(kind) = rop.batch.route else { unreachable!("a pull reads nothing here") };
        let (mut chunks, mut left_out) = (chunks.into_iter(), Vec::new());
        let mut loads: BTreeMap<OsdId, (Vec<Chunk>, Vec<ObjectId>)> = BTreeMap::new();
        for mut item in std::mem::take(&mut rop.batch.items) {
            let chunk = match item.version.map(|need| (need, chunks.next())) {
                None => None,
                Some((_, Some(Some(chunk)))) if item.expects(&chunk) => Some(chunk),
                Some((need, read)) => {
                    if read.is_some() {
                        cx.warn(format!(
                            "cannot read {:?}, so it is fetched from another copy",
                            item.object
                        ));
                        self.doubt_own_copy(cx, &item.object, need);
                    }
                    left_out.push(item);
                    continue;
                }
            };
            item.next = chunk.as_ref().and_then(|chunk| chunk.next.clone());
            for &target in &item.targets {
                let (chunks, remove) = loads.entry(target).or_default();
                match &chunk {
                    Some(chunk) => chunks.push(chunk.clone()),
                    None => remove.push(item.object.clone()),
                }
            }
            rop.batch.items.push(item);
        }
        let awaiting = loads.keys().copied().collect();
        rop.carried = loads.values().flat_map(|(chunks, _)| chunks).map(Chunk::usage).sum();
        for (target, (chunks, remove)) in loads {
            cx.send(target, ToReplica::Push { rop: id, kind, chunks, remove });
        }
        self.await_storing(cx, id, rop, awaiting, left_out);
    }
}
