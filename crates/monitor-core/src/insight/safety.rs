//! Whether the cluster can do without some OSDs, for a while or for good.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use shoal_map::OsdId;
use shoal_protocol::api::Safety;
use shoal_protocol::pg::PgState;

use super::Insight;
use crate::words::{counted, listed};
use crate::{RequestError, rules};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Absence {
    /// For a while, all at once.
    Stopped,
    /// For good, with their data.
    Destroyed,
}

impl Insight<'_> {
    pub fn safety(&self, absence: Absence, osds: &BTreeSet<OsdId>) -> Result<Safety, RequestError> {
        if let Some(&unknown) = osds.iter().find(|&&osd| self.map.osd(osd).is_none()) {
            return Err(RequestError::NoSuchOsd(unknown));
        }
        let names = listed(&Vec::from_iter(osds));
        let (risk, otherwise) = match absence {
            _ if osds.is_empty() => (None, "no OSD would stop".to_owned()),
            Absence::Stopped => (
                self.risk_of_stopping(osds).map(|risk| format!("without {names}, {risk}")),
                format!("every PG can serve without {names}"),
            ),
            Absence::Destroyed => (
                osds.iter().find_map(|&osd| {
                    Some(format!("writes may depend on {osd}: {}", self.risk_of_destroying(osd)?))
                }),
                format!("every PG is clean without {names}"),
            ),
        };
        Ok(Safety { safe: risk.is_none(), reason: risk.unwrap_or(otherwise) })
    }

    fn risk_of_stopping(&self, osds: &BTreeSet<OsdId>) -> Option<String> {
        let running = osds.iter().copied().filter(|&osd| self.map.is_up(osd)).collect();
        let at_risk: Vec<_> = self
            .all_pgs()
            .filter_map(|pg| Some((self.fate(&pg, &running).danger?, pg.id)))
            .collect();
        let worst = at_risk.iter().map(|(danger, _)| *danger).min()?;
        let pgs: Vec<_> = at_risk.iter().filter(|(it, _)| *it == worst).map(|(_, pg)| pg).collect();
        Some(format!("{} ({}) {}", counted(pgs.len(), "PG"), listed(&pgs), worst.words()))
    }

    /// `None` if the OSD is safe to destroy.
    pub(crate) fn risk_of_destroying(&self, osd: OsdId) -> Option<String> {
        let map = self.map;
        let (mut waiting, mut unfound, mut unclean, mut unreleased) =
            (Vec::new(), 0_u64, 0_u64, Vec::new());
        for pg in self.all_pgs() {
            if pg.blocked_by(map).contains(&osd) {
                waiting.push(pg.id);
                unfound = unfound.saturating_add(pg.count(|report| report.unfound));
            }
            unreleased.extend(pg.strays().contains(&osd).then_some(pg.id));
            let is_clean = pg.state.contains(PgState::ACTIVE | PgState::CLEAN);
            unclean += u64::from(!is_clean);
        }
        if !waiting.is_empty() {
            let objects = match unfound {
                0 => String::new(),
                count => format!(" and {}", counted(count, "unfound object")),
            };
            let pgs = counted(waiting.len(), "PG");
            Some(format!("the latest writes of {pgs} ({}){objects} may be lost", listed(&waiting)))
        } else if unclean > 0 {
            Some(format!("with {} not active and clean, some may be lost", counted(unclean, "PG")))
        } else if !rules::is_unused(map, osd) {
            Some(format!(
                "it is still in, so data may be lost; `shoal osd out {}` releases it",
                osd.0
            ))
        } else if !unreleased.is_empty() {
            Some(format!(
                "it keeps its copies of {} ({}) until those that stay have been read back",
                counted(unreleased.len(), "PG"),
                listed(&unreleased)
            ))
        } else {
            self.risk_of_stopping(&BTreeSet::from([osd]))
        }
    }
}
