//! What the cluster has promised, and the judgement of reads and disks against that.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use sha2::{Digest, Sha256};
use shoal_admin::audit::{self, Allowed, Copy, Finding, Flaw};
use shoal_map::{OsdId, Version};

use crate::POOL_SIZE;

/// One writer at a time may use an object.
#[derive(Default)]
pub(crate) struct Ledger {
    objects: BTreeMap<String, Promise>,
    /// The first broken promise of each object.
    lost: BTreeMap<String, String>,
}

#[derive(Clone, Default)]
struct Promise {
    acknowledged: Content,
    /// While the object exists, unless a write is in doubt.
    version: Option<Version>,
    /// The result of a write that has had no answer, and so may be applied at any time or never.
    doubted: Option<Content>,
}

/// The digest so far, which an append continues. `None` where there is no object.
type Content = Option<Sha256>;

pub(crate) enum Write<Data> {
    Put(Data),
    Append(Data),
    Delete,
}

impl Ledger {
    pub(crate) fn names(&self) -> Vec<String> {
        self.objects.keys().cloned().collect()
    }

    pub(crate) fn version(&self, name: &str) -> Option<Version> {
        self.objects.get(name)?.version
    }

    /// An object that is in doubt or lost takes no more writes, which would hide what became of it.
    pub(crate) fn is_writable(&self, name: &str) -> bool {
        !self.lost.contains_key(name)
            && self.objects.get(name).is_none_or(|it| it.doubted.is_none())
    }

    /// The write is in doubt from before it is sent, so that dropping it leaves the ledger true.
    pub(crate) fn begin(&mut self, name: &str, write: &Write<impl AsRef<[u8]>>) {
        let promise = self.promise(name);
        promise.doubted = Some(match write {
            Write::Put(data) => Some(Sha256::new_with_prefix(data)),
            Write::Append(data) => {
                Some(promise.acknowledged.clone().unwrap_or_default().chain_update(data))
            }
            Write::Delete => None,
        });
    }

    pub(crate) fn acknowledge(&mut self, name: &str, version: Version) {
        let promise = self.promise(name);
        promise.acknowledged = promise.doubted.take().expect("the write has begun");
        promise.version = promise.acknowledged.is_some().then_some(version);
    }

    /// The write was answered, and changed nothing.
    pub(crate) fn withdraw(&mut self, name: &str) {
        self.promise(name).doubted = None;
    }

    pub(crate) fn check_read(&mut self, name: &str, found: Option<(Version, &[u8])>) {
        let (version, data) = found.unzip();
        let digest = data.map(|data| hex::encode(Sha256::digest(data)));
        let promise = self.promise(name);
        if digest != sha256(&promise.acknowledged)
            && let Some(applied) = promise.doubted.take_if(|it| sha256(it) == digest)
        {
            // Once a read has seen it, it is as good as acknowledged.
            *promise = Promise { acknowledged: applied, version, doubted: None };
        }
        let is_true = digest == sha256(&promise.acknowledged)
            && (version == promise.version || promise.doubted.is_some());
        if !is_true {
            self.contradict(name, version);
        }
    }

    /// The cluster has the object at a version, or with data, that is not the last acknowledged.
    pub(crate) fn contradict(&mut self, name: &str, found: Option<Version>) {
        let problem = match (self.version(name), found) {
            (Some(promised), None) => format!("is gone, though {promised} was acknowledged"),
            (None, _) => "is back, though it was deleted".to_owned(),
            (Some(promised), Some(found)) if promised == found => "has wrong data".to_owned(),
            (Some(promised), Some(found)) => format!("is at {found}, and not at {promised}"),
        };
        self.lose(name, problem);
    }

    pub(crate) fn lose(&mut self, name: &str, problem: String) {
        self.lost.entry(name.to_owned()).or_insert(problem);
    }

    pub(crate) fn losses(&self) -> Vec<String> {
        self.lost.iter().map(|(name, problem)| format!("{name} {problem}")).collect()
    }

    /// Every object whose `copies` differ from what was promised. `acting` gives the OSDs that
    /// should hold one.
    pub(crate) fn differences(
        &self,
        copies: &[Copy],
        acting: impl Fn(&str) -> Vec<OsdId>,
    ) -> Vec<String> {
        let written = self.objects.iter().map(|(name, promise)| (&**name, promise.allowed()));
        let findings = audit::compare(written, copies, POOL_SIZE.into(), acting);
        findings.into_iter().map(|finding| self.describe(finding)).collect()
    }

    fn describe(&self, Finding { name, holders, flaw }: Finding) -> String {
        let difference = match flaw {
            Flaw::NeverWritten => "was never written".to_owned(),
            Flaw::NoCopy => "has no copy".to_owned(),
            Flaw::Wrong((osd, copy)) if copy.sha256.is_none() => format!("cannot be read by {osd}"),
            Flaw::Wrong(_) if self.objects[name].acknowledged.is_none() => "was deleted".to_owned(),
            Flaw::Wrong((osd, _)) => format!("has the wrong SHA-256 on {osd}"),
            Flaw::NotTheSame => "is not the same on all".to_owned(),
            Flaw::Misplaced(acting) => {
                format!("should have {POOL_SIZE} copies, on {:?}", BTreeSet::from_iter(acting))
            }
        };
        format!("{name:?} on {holders:?} {difference}")
    }

    fn promise(&mut self, name: &str) -> &mut Promise {
        self.objects.entry(name.to_owned()).or_default()
    }
}

impl Promise {
    fn allowed(&self) -> Allowed {
        [&self.acknowledged].into_iter().chain(&self.doubted).map(sha256).collect()
    }
}

fn sha256(content: &Content) -> Option<String> {
    content.clone().map(|digest| hex::encode(digest.finalize()))
}
