//! Replays a trace, and writes the folder that a power cut could have left.
//!
//! It promises only what POSIX does. A file's sync keeps its data and length but not its name, and
//! a folder's sync keeps its own entries. A sector and a rename are atomic.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::trace::{Action, Event, Moment};

/// What becomes of all that was not synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Dropped,
    Kept,
    /// Each file is dropped, kept or torn, and each change to a folder is dropped or kept.
    Mixed {
        seed: u64,
    },
}

pub(super) struct Disk {
    /// The root comes first. The kernel reuses inodes, and these are never reused.
    nodes: Vec<Node>,
    by_inode: BTreeMap<u64, usize>,
}

#[derive(Default)]
struct Node {
    is_folder: bool,
    /// Where the daemons see it.
    parent: usize,
    name: OsString,
    synced: Moment,
    contents: Vec<(Moment, Action)>,
    entries: Vec<(Moment, EntryChange)>,
    children: BTreeMap<OsString, usize>,
}

struct EntryChange {
    node: usize,
    old_name: Option<OsString>,
    new_name: Option<OsString>,
}

impl Disk {
    pub(super) fn after<'a>(events: impl IntoIterator<Item = &'a Event>) -> Self {
        let root = Node { is_folder: true, ..Node::default() };
        let mut disk = Self { nodes: vec![root], by_inode: BTreeMap::new() };
        events.into_iter().for_each(|event| disk.apply(event));
        disk
    }

    pub(super) fn write_image(&self, path: &Path, fate: Fate) {
        self.write_node(0, path, fate);
    }

    fn apply(&mut self, Event { end, inode, path, action }: &Event) {
        let Some(name) = path.file_name().map(OsString::from) else {
            if let Action::Sync { began } = action {
                self.nodes[0].synced = *began;
            }
            return;
        };
        let folders = path.parent().unwrap().iter();
        let parent = folders.fold(0, |folder, name| self.nodes[folder].children[name]);
        if matches!(action, Action::CreateFile | Action::CreateFolder) {
            let is_folder = matches!(action, Action::CreateFolder);
            let node = self.nodes.len();
            self.nodes.push(Node { is_folder, parent, name: name.clone(), ..Node::default() });
            self.by_inode.insert(*inode, node);
            return self.change(*end, EntryChange { node, old_name: None, new_name: Some(name) });
        }
        let node = *self.by_inode.get(inode).unwrap_or_else(|| panic!("{path:?} came unseen"));
        assert_eq!(self.nodes[node].parent, parent, "moves between folders are not modelled");
        // This also finds the renames that `tempfile` makes by a raw system call, at the file's next use.
        let old_name = std::mem::replace(&mut self.nodes[node].name, name.clone());
        if old_name != name {
            let (old_name, new_name) = (Some(old_name), Some(name.clone()));
            self.change(*end, EntryChange { node, old_name, new_name });
        }
        match action {
            Action::Remove => {
                self.change(*end, EntryChange { node, old_name: Some(name), new_name: None });
            }
            Action::Write { .. } | Action::Resize { .. } => {
                self.nodes[node].contents.push((*end, action.clone()));
            }
            Action::Sync { began } => self.nodes[node].synced = self.nodes[node].synced.max(*began),
            _ => {}
        }
    }

    fn change(&mut self, at: Moment, change: EntryChange) {
        let parent = self.nodes[change.node].parent;
        change.apply(&mut self.nodes[parent].children);
        self.nodes[parent].entries.push((at, change));
    }

    fn write_node(&self, index: usize, path: &Path, fate: Fate) {
        let node = &self.nodes[index];
        let mut rng = match fate {
            Fate::Mixed { seed } => Rng::with_seed(seed ^ ((index as u64) << 32)),
            Fate::Dropped | Fate::Kept => Rng::with_seed(0),
        };
        if !node.is_folder {
            return node.write_file(&File::create_new(path).unwrap(), fate, &mut rng);
        }
        let mut children = BTreeMap::new();
        for (at, change) in &node.entries {
            if *at <= node.synced || fate == Fate::Kept || (fate != Fate::Dropped && rng.bool()) {
                change.apply(&mut children);
            }
        }
        fs::create_dir(path).unwrap();
        for (name, child) in children {
            self.write_node(child, &path.join(name), fate);
        }
    }
}

impl Node {
    /// Each sector, and the length, is as it was at some time since the last sync.
    fn write_file(&self, file: &File, fate: Fate, rng: &mut Rng) {
        let all = self.contents.len();
        let synced = self.contents.partition_point(|(at, _)| *at <= self.synced);
        // How many in 16 sectors are up to date.
        let odds = match fate {
            Fate::Dropped => 0,
            Fate::Kept => 16,
            Fate::Mixed { .. } => rng.choice([0, 4, 8, 12, 15, 16]).unwrap(),
        };
        let sector_bytes = rng.choice([512, 4096]).unwrap();
        let mut changes_kept = || match (rng.u8(..16) < odds, odds) {
            (true, _) => all,
            (false, 0) => synced,
            (false, _) => rng.usize(synced..all.max(synced + 1)),
        };
        let (kept_by_length, mut kept_by_sector) = (changes_kept(), BTreeMap::new());
        let mut length = 0;
        for (index, (_, action)) in self.contents.iter().enumerate() {
            match action {
                Action::Resize { length: new } if index < kept_by_length => {
                    length = *new;
                    file.set_len(length).unwrap();
                }
                Action::Write { offset, data } => {
                    let end = offset + data.len() as u64;
                    if index < kept_by_length {
                        length = length.max(end);
                    }
                    if index < synced {
                        file.write_all_at(data, *offset).unwrap();
                        continue;
                    }
                    for sector in offset / sector_bytes..end.div_ceil(sector_bytes) {
                        if index < *kept_by_sector.entry(sector).or_insert_with(&mut changes_kept) {
                            let from = (sector * sector_bytes).max(*offset);
                            let to = ((sector + 1) * sector_bytes).min(end);
                            let part = &data[(from - offset) as usize..(to - offset) as usize];
                            file.write_all_at(part, from).unwrap();
                        }
                    }
                }
                _ => {}
            }
        }
        file.set_len(length).unwrap();
    }
}

impl EntryChange {
    fn apply(&self, children: &mut BTreeMap<OsString, usize>) {
        if let Some(name) = &self.old_name {
            children.remove(name);
        }
        children.extend(self.new_name.clone().map(|name| (name, self.node)));
    }
}

/// Each path below `root`, with a file's length and checksum.
pub(super) fn fingerprint(root: &Path) -> BTreeMap<PathBuf, Option<(usize, u32)>> {
    let describe = |entry: walkdir::Result<walkdir::DirEntry>| {
        let path = entry.unwrap().into_path();
        let data = path.is_file().then(|| fs::read(&path).unwrap());
        let summary = data.map(|data| (data.len(), crc_fast::crc32_iscsi(&data)));
        (path.strip_prefix(root).unwrap().to_owned(), summary)
    };
    walkdir::WalkDir::new(root).into_iter().map(describe).collect()
}
