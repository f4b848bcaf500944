//! The operator's actions on a PG.

use shoal_protocol::pg::{PgAction, PgActionError};

use super::copy::Depth;
use super::{Host, Pg, Role};
use crate::{Effect, Ticket};

impl Pg {
    pub(crate) fn on_operator(&mut self, host: Host<'_>, ticket: Ticket, action: PgAction) {
        let (role, mut cx) = self.enter(host);
        let pg = cx.pg;
        let answer = match (action, role) {
            (_, Role::Replica(_)) => Err(PgActionError::NotPrimary),
            (PgAction::MarkUnfoundLost(mode), Role::Active(active)) => {
                match active.mark_unfound_lost(&mut cx, ticket, mode) {
                    Ok(()) => return,
                    Err(error) => Err(error),
                }
            }
            (PgAction::MarkUnfoundLost(_), Role::Peering(_)) => {
                Err(PgActionError::Refused(format!(
                    "the PG has not peered, so it does not know what is unfound; see `shoal pg query {pg}`"
                )))
            }
            (PgAction::Force { kind, on: false }, _) => {
                cx.copy.orders.forced.remove(&kind);
                Ok(format!("the {} of PG {pg} has its usual priority", kind.name()))
            }
            (PgAction::Force { kind, .. }, Role::Active(active))
                if !active.needs(cx.copy, kind) =>
            {
                Ok(format!("PG {pg} needs no {}", kind.name()))
            }
            (PgAction::Force { kind, .. }, _) => {
                cx.copy.orders.forced.insert(kind);
                Ok(format!("the {} of PG {pg} now goes before all other", kind.name()))
            }
            (PgAction::Scrub | PgAction::DeepScrub | PgAction::Repair, role) => {
                let (depth, name) = match action {
                    PgAction::Scrub => (Depth::Shallow, "scrub"),
                    PgAction::DeepScrub => (Depth::Deep, "deep scrub"),
                    _ => (Depth::Repair, "repair"),
                };
                cx.copy.orders.scrub = cx.copy.orders.scrub.max(Some(depth));
                if let Role::Active(active) = role {
                    active.restart_scrub();
                }
                Ok(format!("PG {pg} starts a {name} once it is active and has nothing to heal"))
            }
        };
        cx.shared.effects.push(Effect::Operator(ticket, answer));
    }
}
