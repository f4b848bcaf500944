//! A rop that fetches what the primary lacks.

use shoal_map::OsdId;
use shoal_protocol::object::Chunk;
use shoal_protocol::pg::RecoveryKind;

use super::Active;
use crate::completion::Committed;
use crate::pg::Context;

impl Active {
    pub(super) fn on_pulled(
        &mut self,
        cx: &mut Context<'_>,
        source: OsdId,
        id: u64,
        chunks: Vec<Option<Chunk>>,
    ) {
        let Some(mut rop) = self.rops.running.remove(&id) else { return };
        let (mut chunks, mut accepted, mut left_out) = (chunks.into_iter(), Vec::new(), Vec::new());
        for mut item in std::mem::take(&mut rop.batch.items) {
            match chunks.next() {
                Some(Some(chunk)) if item.expects(&chunk) => {
                    item.next = chunk.next.clone();
                    accepted.push(chunk);
                    rop.batch.items.push(item);
                }
                Some(_) => {
                    self.backlog.rule_out(item.object.clone(), source);
                    left_out.push(item);
                }
                None => left_out.push(item),
            }
        }
        let mut awaiting = Vec::new();
        if !accepted.is_empty() {
            let (ops, amount) = cx.copy.receive(accepted);
            cx.commit(ops, Committed::Chunks { rop: id, kind: RecoveryKind::Recovery, amount });
            awaiting.push(cx.me);
        }
        self.await_storing(cx, id, rop, awaiting, left_out);
    }
}
