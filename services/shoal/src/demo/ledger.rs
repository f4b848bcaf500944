//! What the cluster has promised, and the check of its disks against that.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use sha2::{Digest, Sha256};
use shoal_admin::audit::{self, Allowed, Copy, Finding, Flaw};
use shoal_map::OsdId;

use crate::output::{count, list};

/// An object's SHA-256, or `None` where there is no object.
pub(super) type Content = Option<String>;

#[derive(Default)]
pub(super) struct Ledger {
    objects: BTreeMap<String, Promise>,
    pub(super) creates: u64,
    pub(super) overwrites: u64,
    pub(super) deletes: u64,
    pub(super) unknown: u64,
}

#[derive(Clone, Default)]
pub(super) struct SharedLedger(Arc<Mutex<Ledger>>);

#[derive(Default)]
struct Promise {
    acknowledged: Content,
    /// The result of a write that got no answer, and so may or may not have been applied.
    unknown: Option<Content>,
}

impl SharedLedger {
    pub(super) fn lock(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().expect("nothing panics while it holds the ledger")
    }
}

impl Ledger {
    pub(super) fn acknowledge(&mut self, name: &str, content: Content) {
        let promise = self.objects.entry(name.to_owned()).or_default();
        *match (&promise.acknowledged, &content) {
            (_, None) => &mut self.deletes,
            (None, Some(_)) => &mut self.creates,
            (Some(_), Some(_)) => &mut self.overwrites,
        } += 1;
        promise.acknowledged = content;
    }

    /// The object must not be written again, as this write could still land after that one.
    pub(super) fn doubt(&mut self, name: &str, content: Content) {
        self.objects.entry(name.to_owned()).or_default().unknown = Some(content);
        self.unknown += 1;
    }

    pub(super) fn acknowledged(&self) -> u64 {
        self.creates + self.overwrites + self.deletes
    }

    /// Every way in which `copies` differ from what was promised. `acting` gives the OSDs that
    /// should hold an object.
    pub(super) fn differences(
        &self,
        copies: &[Copy],
        size: usize,
        acting: impl Fn(&str) -> Vec<OsdId>,
    ) -> Vec<String> {
        let written = self.objects.iter().map(|(name, promise)| (&**name, promise.allowed()));
        let findings = audit::compare(written, copies, size, acting);
        findings.into_iter().map(|finding| self.describe(finding, size)).collect()
    }

    fn describe(&self, Finding { name, holders, flaw }: Finding, size: usize) -> String {
        let holders = list(holders);
        let fault = match flaw {
            Flaw::NeverWritten => format!("was never written, but is on {holders}"),
            Flaw::NoCopy => "is lost: no OSD has it".to_owned(),
            Flaw::Wrong(_) if self.objects[name].allowed() == [None] => {
                format!("was deleted, but is on {holders}")
            }
            Flaw::Wrong((osd, copy)) => {
                let problem =
                    copy.error.as_deref().unwrap_or("its SHA-256 is not that of the last write");
                format!("is wrong on {osd}: {problem}")
            }
            Flaw::NotTheSame => format!("is not the same on {holders}"),
            Flaw::Misplaced(acting) => {
                let osds = count(size, "OSD");
                format!("is on {holders}, and should be on {osds}: {}", list(acting))
            }
        };
        format!("{name:?} {fault}")
    }
}

impl Promise {
    fn allowed(&self) -> Allowed {
        [&self.acknowledged].into_iter().chain(&self.unknown).cloned().collect()
    }
}

pub(super) fn content(data: &[u8]) -> Content {
    Some(hex::encode(Sha256::digest(data)))
}

#[cfg(test)]
mod tests {
    use shoal_protocol::api::InventoryLine;

    use super::*;

    fn copy(osd: u32, name: &str, data: &str) -> Copy {
        let line = InventoryLine {
            pool: "data".into(),
            pgid: "1.0".into(),
            name: name.into(),
            version: "1'1".into(),
            size: data.len() as u64,
            sha256: content(data.as_bytes()),
            error: None,
            shard: None,
            snapshot: None,
        };
        (OsdId(osd), line)
    }

    /// Checks three true copies of "kept" after `change`. The write to "doubted" got no answer.
    fn differences(change: impl FnOnce(&mut Vec<Copy>)) -> Vec<String> {
        let mut ledger = Ledger::default();
        for (name, data) in [("kept", "old"), ("kept", "new"), ("deleted", "old")] {
            ledger.acknowledge(name, content(data.as_bytes()));
        }
        ledger.acknowledge("deleted", None);
        ledger.doubt("doubted", content(b"maybe"));
        let mut copies = Vec::from([0, 1, 2].map(|osd| copy(osd, "kept", "new")));
        change(&mut copies);
        ledger.differences(&copies, 3, |_| [2, 0, 1].map(OsdId).into())
    }

    #[track_caller]
    fn assert_fails(expected: &str, change: impl FnOnce(&mut Vec<Copy>)) {
        let found = differences(change);
        assert!(found.len() == 1 && found[0].contains(expected), "{found:?}");
    }

    #[test]
    fn true_copies_pass() {
        assert_eq!(differences(|_| {}), [""; 0]);
    }

    #[test]
    fn a_missing_copy_fails() {
        assert_fails("is on osd.0, osd.1, and should", |copies| copies.truncate(2));
        assert_fails("is lost", Vec::clear);
    }

    #[test]
    fn an_extra_or_misplaced_copy_fails() {
        assert_fails("osd.3, and should", |copies| copies.push(copy(3, "kept", "new")));
        assert_fails("osd.2, osd.2, and should", |copies| copies.push(copy(2, "kept", "new")));
        assert_fails("osd.3, and should", |copies| copies[2].0 = OsdId(3));
        assert_fails("was deleted", |copies| copies.push(copy(0, "deleted", "old")));
        assert_fails("was never written", |copies| copies.push(copy(0, "other", "new")));
    }

    #[test]
    fn a_different_copy_fails() {
        assert_fails("is wrong on osd.1", |copies| copies[1] = copy(1, "kept", "old"));
        assert_fails("is wrong on osd.1", |copies| copies[1].1.sha256 = None);
        assert_fails("is not the same", |copies| copies[1].1.version = "1'2".into());
    }

    #[test]
    fn an_unanswered_write_is_on_every_copy_or_on_none() {
        let everywhere = |data| [0, 1, 2].map(|osd| copy(osd, "doubted", data));
        assert_eq!(differences(|copies| copies.extend(everywhere("maybe"))), [""; 0]);
        assert_fails("is wrong", |copies| copies.extend(everywhere("other")));
        assert_fails("and should", |copies| copies.push(copy(0, "doubted", "maybe")));
    }
}
