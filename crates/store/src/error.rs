use std::io;
use std::path::{Path, PathBuf};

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

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        Self::Engine(match error {
            fjall::Error::Io(cause) => cause.to_string(),
            fjall::Error::Poisoned => {
                "a flush or a compaction failed; the disk is full, or a table is damaged".into()
            }
            other => format!("{other:?}"),
        })
    }
}

impl From<lsm_tree::Error> for StoreError {
    fn from(error: lsm_tree::Error) -> Self {
        match error {
            lsm_tree::Error::Io(cause) => Self::Engine(cause.to_string()),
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
