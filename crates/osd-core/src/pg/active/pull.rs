//! A rop that fetches what the primary lacks.

use shoal_map::OsdId;
use shoal_protocol::object::Chunk;
use shoal_protocol::pg::RecoveryKind;

use super::Active;
use crate::Rare;
use crate::completion::Committed;
use crate::pg::Context;
use crate::pg::copy::space_for;
use crate::shared::Urgency;

impl Active {
    pub(super) fn on_pulled(
        &mut self,
        cx: &mut Context<'_>,
        source: OsdId,
        id: u64,
        chunks: Vec<Option<Chunk>>,
    ) {
        let Some(mut rop) = self.rops.running.remove(&id) else { return };
        // A full cluster still serves reads, so what a client waits for may use half of the reserve.
        let full_ratio = cx.options().full_ratio;
        let ratio = if rop.batch.urgency == Urgency::Client {
            full_ratio.midpoint(1.0)
        } else {
            full_ratio
        };
        let Some(room) = cx.shared.space.pledge_within(space_for(chunks.iter().flatten()), ratio)
        else {
            return self.give_up_for_want_of_room(cx, rop.batch, cx.me);
        };

        let (mut chunks, mut accepted, mut left_out) = (chunks.into_iter(), Vec::new(), Vec::new());
        for mut item in std::mem::take(&mut rop.batch.items) {
            match chunks.next() {
                Some(Some(chunk)) if item.expects(&chunk) => {
                    item.next = chunk.next.clone();
                    accepted.push(chunk);
                    rop.batch.items.push(item);
                }
                Some(other) => {
                    cx.reached(Rare::SourceRuledOut);
                    let tried = self.backlog.tried.entry(item.object.clone()).or_default();
                    tried.insert(source, other.map(|chunk| chunk.meta.version));
                    left_out.push(item);
                }
                None => left_out.push(item),
            }
        }
        let mut awaiting = Vec::new();
        if !accepted.is_empty() {
            let (ops, amount) = cx.copy.receive(accepted);
            rop.carried = amount;
            cx.commit_into(
                room,
                ops,
                Committed::Chunks { rop: id, kind: RecoveryKind::Recovery, amount },
            );
            awaiting.push(cx.me);
        }
        self.await_storing(cx, id, rop, awaiting, left_out);
    }
}
