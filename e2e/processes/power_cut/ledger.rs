//! What was asked and acknowledged when, and so what a cut at any moment must leave.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::trace::Moment;

/// What a machine holds: a value for each thing, such as an object's digest.
pub(super) type Values = BTreeMap<String, String>;

/// One thing has one change under way at a time.
#[derive(Default)]
pub(super) struct Ledger(RefCell<BTreeMap<String, Vec<Change>>>);

struct Change {
    /// `None` removes the thing.
    value: Option<String>,
    asked: Moment,
    acknowledged: Moment,
}

impl Ledger {
    pub(super) fn record(
        &self,
        thing: &str,
        value: Option<String>,
        asked: Moment,
        acknowledged: Moment,
    ) {
        let change = Change { value, asked, acknowledged };
        self.0.borrow_mut().entry(thing.to_owned()).or_default().push(change);
    }

    pub(super) fn is_promised(&self, thing: &str, cut: Moment) -> bool {
        self.0.borrow()[thing].iter().any(|change| change.acknowledged <= cut)
    }

    /// Each thing must have its last acknowledged value, or that of the change under way.
    pub(super) fn check(&self, cut: Moment, found: &Values) -> Result<(), String> {
        let ledger = self.0.borrow();
        if let Some(thing) = found.keys().find(|&thing| !ledger.contains_key(thing)) {
            return Err(format!("{thing} was never written"));
        }
        for (thing, changes) in ledger.iter() {
            let (done, rest) =
                changes.split_at(changes.partition_point(|it| it.acknowledged <= cut));
            let promised = done.last().and_then(|change| change.value.as_ref());
            let under_way = rest.first().filter(|change| change.asked < cut);
            let value = found.get(thing);
            if value != promised && under_way.is_none_or(|change| change.value.as_ref() != value) {
                return Err(format!("{thing} is {value:?}, and {promised:?} was acknowledged"));
            }
        }
        Ok(())
    }
}
