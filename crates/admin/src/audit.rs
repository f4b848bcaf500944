//! What OSDs say that they have received and hold, and how that differs from what was written.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use shoal_map::OsdId;
use shoal_protocol::api::InventoryLine;
use shoal_protocol::pg::{RecoveryKind, Usage};

/// One OSD's copy of an object.
pub type Copy = (OsdId, InventoryLine);

/// The SHA-256s that an object may have, with `None` if it may be absent.
pub type Allowed = Vec<Option<String>>;

/// An object that is not as it should be.
pub struct Finding<'a> {
    pub name: &'a str,
    pub holders: Vec<OsdId>,
    pub flaw: Flaw<'a>,
}

pub enum Flaw<'a> {
    NeverWritten,
    NoCopy,
    /// The first copy that cannot be read, or whose SHA-256 is not allowed.
    Wrong(&'a Copy),
    /// Each copy is allowed, but they differ in content or version.
    NotTheSame,
    /// There is not one copy on each of these OSDs and none elsewhere, or they are too few.
    Misplaced(Vec<OsdId>),
}

/// What an OSD has received by `kind` since it started, from the text of its `/metrics`.
pub fn received(metrics: &str, kind: RecoveryKind) -> Result<Usage> {
    let value = |unit: &str| {
        let series = format!("shoal_recovered_{unit}_total{{kind=\"{}\"}} ", kind.name());
        let value = metrics.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok());
        value.with_context(|| format!("an OSD has no metric {series}"))
    };
    Ok(Usage { objects: value("objects")?, bytes: value("bytes")? })
}

/// Compares every head in a replicated pool of this `size` with what was `written`. `acting` gives
/// the OSDs that should hold an object.
pub fn compare<'a>(
    written: impl IntoIterator<Item = (&'a str, Allowed)>,
    copies: &'a [Copy],
    size: usize,
    acting: impl Fn(&str) -> Vec<OsdId>,
) -> Vec<Finding<'a>> {
    let mut objects: BTreeMap<&str, (Option<Allowed>, Vec<&Copy>)> =
        written.into_iter().map(|(name, allowed)| (name, (Some(allowed), Vec::new()))).collect();
    for copy in copies.iter().filter(|(_, line)| line.snapshot.is_none()) {
        objects.entry(&copy.1.name).or_default().1.push(copy);
    }
    let findings = objects.into_iter().filter_map(|(name, (allowed, copies))| {
        let flaw = match allowed {
            Some(allowed) => flaw(&allowed, &copies, size, acting(name))?,
            None => Flaw::NeverWritten,
        };
        Some(Finding { name, holders: copies.iter().map(|(osd, _)| *osd).collect(), flaw })
    });
    findings.collect()
}

fn flaw<'a>(
    allowed: &Allowed,
    copies: &[&'a Copy],
    size: usize,
    acting: Vec<OsdId>,
) -> Option<Flaw<'a>> {
    let Some((_, first)) = copies.first() else {
        return (!allowed.contains(&None)).then_some(Flaw::NoCopy);
    };
    let is_true = |line: &InventoryLine| line.sha256.is_some() && allowed.contains(&line.sha256);
    if let Some(wrong) = copies.iter().find(|(_, line)| !is_true(line)) {
        return Some(Flaw::Wrong(wrong));
    }
    if copies.iter().any(|(_, it)| it.sha256 != first.sha256 || it.version != first.version) {
        return Some(Flaw::NotTheSame);
    }
    let holders: BTreeSet<OsdId> = copies.iter().map(|(osd, _)| *osd).collect();
    let is_placed = copies.len() == size
        && holders.len() == size
        && holders == acting.iter().copied().collect();
    (!is_placed).then_some(Flaw::Misplaced(acting))
}
