//! raft-engine's own file system, but for one thing: the engine panics if a sync fails, so this
//! hides the failure from it, and keeps it for [`Files::check`].

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use raft_engine::env::{DefaultFileSystem, FileSystem, Handle, Permission};

type EngineHandle = <DefaultFileSystem as FileSystem>::Handle;

#[derive(Default)]
pub(super) struct Files {
    /// It stays, since a later sync could succeed without the data that this one lost.
    failure: Arc<OnceLock<String>>,
}

pub(super) struct File {
    handle: Arc<EngineHandle>,
    failure: Arc<OnceLock<String>>,
}

impl Files {
    /// Nothing that the engine says it has synced counts until this has passed.
    pub(super) fn check(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |cause| {
            let message =
                format!("a sync of the Raft log failed: {cause}; check this monitor's disk");
            Err(io::Error::other(message))
        })
    }

    fn watch(&self, handle: EngineHandle) -> File {
        File { handle: Arc::new(handle), failure: self.failure.clone() }
    }
}

impl FileSystem for Files {
    type Handle = File;
    type Reader = <DefaultFileSystem as FileSystem>::Reader;
    type Writer = <DefaultFileSystem as FileSystem>::Writer;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<File> {
        self.check()?;
        Ok(self.watch(DefaultFileSystem.create(path)?))
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<File> {
        Ok(self.watch(DefaultFileSystem.open(path, permission)?))
    }

    /// What replaces the file may not be on disk.
    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        self.check()?;
        DefaultFileSystem.delete(path)
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        DefaultFileSystem.rename(from, to)
    }

    fn new_reader(&self, file: Arc<File>) -> io::Result<Self::Reader> {
        DefaultFileSystem.new_reader(file.handle.clone())
    }

    fn new_writer(&self, file: Arc<File>) -> io::Result<Self::Writer> {
        DefaultFileSystem.new_writer(file.handle.clone())
    }
}

impl Handle for File {
    fn truncate(&self, offset: usize) -> io::Result<()> {
        self.handle.truncate(offset)
    }

    fn file_size(&self) -> io::Result<usize> {
        self.handle.file_size()
    }

    fn sync(&self) -> io::Result<()> {
        if self.handle.sync().is_err() {
            // The engine's error has lost the system's words for it.
            let cause = io::Error::last_os_error();
            self.failure.get_or_init(|| cause.to_string());
        }
        Ok(())
    }
}
