//! What the operator has asked of a PG. It lasts for as long as this OSD runs and stays primary.

use std::collections::BTreeSet;

use shoal_protocol::pg::RecoveryKind;

#[derive(Debug, Default)]
pub(in crate::pg) struct Orders {
    pub(in crate::pg) forced: BTreeSet<RecoveryKind>,
    pub(in crate::pg) scrub: Option<Depth>,
}

/// Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::pg) enum Depth {
    Shallow,
    Deep,
    Repair,
}
