use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use shoal_daemon::WitnessError;
use shoal_store_model::{InvariantBroken, ReadError};

use crate::folder::FORMAT;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the store {path:?} has format {found}, and this version of Shoal reads up to format \
         {FORMAT}; run a newer version"
    )]
    NewerFormat { path: PathBuf, found: u32 },
    /// Something stored is missing, or fails its checksum.
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("I/O on {path:?} failed: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    #[error("the key-value engine failed: {0}")]
    Engine(String),
    /// The engine lacks room, memory or descriptors, which says nothing against what is stored.
    #[error("the key-value engine failed: {0}")]
    Exhausted(io::Error),
    #[error(transparent)]
    Invariant(#[from] InvariantBroken),
}

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

/// Names the file that an I/O error is about.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| StoreError::Io { path: path.into(), cause })
    }
}

impl StoreError {
    pub(crate) fn of_engine_io(cause: io::Error) -> Self {
        match Errno::from_io_error(&cause) {
            Some(Errno::NOSPC | Errno::DQUOT | Errno::NOMEM | Errno::MFILE | Errno::NFILE) => {
                Self::Exhausted(cause)
            }
            _ => Self::Engine(cause.to_string()),
        }
    }
}

impl From<lsm_tree::Error> for StoreError {
    fn from(error: lsm_tree::Error) -> Self {
        match error {
            lsm_tree::Error::Io(cause) => Self::of_engine_io(cause),
            other => Self::Engine(format!("{other:?}")),
        }
    }
}

impl From<WitnessError> for StoreError {
    fn from(error: WitnessError) -> Self {
        match error {
            WitnessError::CommitsLost { .. } => Self::Damaged(error.to_string()),
            WitnessError::Io { path, cause } => Self::Io { path, cause },
        }
    }
}

impl From<StoreError> for ReadError {
    fn from(error: StoreError) -> Self {
        Self { cause: error.to_string(), version: None }
    }
}
