//! What `recorder.c` wrote: every change to the daemons' files, and every sync, in order.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use fastrand::Rng;

/// A length of the trace. The events that end within it have happened.
pub(super) type Moment = u64;

pub(super) struct Trace(pub(super) Vec<Event>);

pub(super) struct Event {
    pub(super) end: Moment,
    pub(super) inode: u64,
    /// Below the traced folder.
    pub(super) path: PathBuf,
    pub(super) action: Action,
}

#[derive(Clone)]
pub(super) enum Action {
    CreateFile,
    CreateFolder,
    Remove,
    /// The path is the new one.
    Rename,
    Write {
        offset: u64,
        data: Bytes,
    },
    Resize {
        length: u64,
    },
    Sync {
        began: Moment,
    },
    FailedSync,
}

impl Trace {
    pub(super) fn read(path: &Path) -> Self {
        let mut rest = Bytes::from(std::fs::read(path).unwrap());
        let (length, mut events) = (rest.len(), Vec::new());
        while !rest.is_empty() {
            let [kind, inode, number, path_length, data_length] =
                std::array::from_fn(|_| rest.get_u64_ne());
            let path = rest.split_to(path_length as usize);
            let path = str::from_utf8(&path).unwrap().trim_start_matches('/').into();
            let data = rest.split_to(data_length as usize);
            let action = match kind {
                0 => Action::CreateFile,
                1 => Action::CreateFolder,
                2 => Action::Remove,
                3 => Action::Rename,
                4 => Action::Write { offset: number, data },
                5 => Action::Resize { length: number },
                6 => Action::Sync { began: number },
                7 => Action::FailedSync,
                _ => panic!("the trace is damaged"),
            };
            events.push(Event { end: (length - rest.len()) as Moment, inode, path, action });
        }
        Self(events)
    }

    pub(super) fn end(&self) -> Moment {
        self.0.last().unwrap().end
    }

    /// The first event from `since` on whose [`Event::kind`] this is.
    pub(super) fn find(&self, since: Moment, kind: &str) -> Option<&Event> {
        self.0.iter().find(|event| event.end > since && event.kind() == kind)
    }

    /// Up to `count` of the events that are `wanted`, with each kind in turn, so that a rare one is
    /// as likely as a write to the log.
    pub(super) fn sample(
        &self,
        count: usize,
        rng: &mut Rng,
        wanted: impl Fn(&Event) -> bool,
    ) -> Vec<&Event> {
        let mut events = Vec::from_iter(self.0.iter().filter(|event| wanted(event)));
        rng.shuffle(&mut events);
        let mut turns = BTreeMap::new();
        events.sort_by_cached_key(|event| {
            *turns.entry(event.kind()).and_modify(|turn| *turn += 1).or_insert(0)
        });
        events.truncate(count);
        events
    }
}

impl Event {
    /// Such as `sync osd/store/journal/#`: the action, and the path without what varies.
    pub(super) fn kind(&self) -> String {
        let verb = match self.action {
            Action::CreateFile | Action::CreateFolder => "create",
            Action::Remove => "remove",
            Action::Rename => "rename",
            Action::Write { .. } => "write",
            Action::Resize { .. } => "resize",
            Action::Sync { .. } => "sync",
            Action::FailedSync => "fail",
        };
        let is_number = |text: &str| u64::from_str_radix(text, 16).is_ok();
        let general = |part: &str| match part.split_once('.').unwrap_or((part, "")) {
            ("", _) => ".tmp".to_owned(),
            (stem, _) if is_number(stem) => part.replacen(stem, "#", 1),
            _ => part.trim_end_matches(|it: char| it.is_ascii_digit()).to_owned(),
        };
        let parts = Vec::from_iter(self.path.iter().map(|part| general(part.to_str().unwrap())));
        format!("{verb} {}", parts.join("/"))
    }
}
