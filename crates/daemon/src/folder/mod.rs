//! A daemon's data folder, which holds its identity.

#[cfg(test)]
mod tests;

use std::fmt;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use shoal_map::ClusterId;
use uuid::Uuid;

const FORMAT: u32 = 1;
const IDENTITY: &str = "identity.json";
const NEXT_IDENTITY: &str = "identity.json.next";

/// An open data folder. No other process can open it until this is dropped.
#[derive(Debug)]
pub struct DataFolder {
    path: PathBuf,
    /// The lock is on the folder itself, so a folder that is refused gains no lock file.
    locked: File,
    identity: Identity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Monitor,
    Osd,
}

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error(
        "the data folder {path:?} is in use by another process; stop that process, or give this \
         daemon a folder of its own"
    )]
    Locked { path: PathBuf },
    #[error("the data folder {path:?} belongs to {found}; give this daemon a folder of its own")]
    OtherRole { path: PathBuf, found: Role },
    #[error(
        "the data folder {path:?} has format {found}, and this version of Shoal reads up to \
         format {FORMAT}; run a newer version"
    )]
    NewerFormat { path: PathBuf, found: u32 },
    #[error(
        "{IDENTITY} in the data folder {path:?} is damaged ({reason}); restore it, or start with \
         an empty folder to join as a new daemon"
    )]
    Damaged { path: PathBuf, reason: String },
    #[error(
        "the folder {path:?} holds {entry:?} but no {IDENTITY}, so it is not a Shoal data folder; \
         use an empty folder"
    )]
    Foreign { path: PathBuf, entry: PathBuf },
    #[error(
        "the data folder {path:?} belongs to another cluster: it is from cluster {stored}, and \
         the monitors are of cluster {offered}; check the monitors' addresses, or start with an \
         empty folder"
    )]
    OtherCluster { path: PathBuf, stored: ClusterId, offered: ClusterId },
    #[error("cannot use the data folder {path:?}: {cause}; check its path, permissions and disk")]
    Io { path: PathBuf, cause: io::Error },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Identity {
    format: u32,
    role: Role,
    uuid: Uuid,
    // With `deserialize_with`, a missing field is an error and not `None`.
    #[serde(deserialize_with = "Option::deserialize")]
    cluster: Option<ClusterId>,
    #[serde(deserialize_with = "Option::deserialize")]
    id: Option<u64>,
}

/// The one field that every format has.
#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

impl DataFolder {
    /// Opens the folder, or creates it with a new identity. A folder that is refused is left as
    /// it was.
    pub fn open(path: impl AsRef<Path>, role: Role) -> Result<Self, FolderError> {
        let path = path.as_ref();
        let locked = create_durably(path).and_then(|()| File::open(path)).map_err(failed(path))?;
        locked.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => FolderError::Locked { path: path.into() },
            TryLockError::Error(cause) => failed(path)(cause),
        })?;
        let identity = match fs::read(path.join(IDENTITY)) {
            Ok(text) => Identity::parse(path, &text)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                require_blank(path)?;
                let uuid = Uuid::new_v4();
                let identity = Identity { format: FORMAT, role, uuid, cluster: None, id: None };
                identity.write(path).map_err(failed(path))?;
                identity
            }
            Err(cause) => return Err(failed(path)(cause)),
        };
        if identity.role != role {
            return Err(FolderError::OtherRole { path: path.into(), found: identity.role });
        }
        // An earlier process may have died between its rename and its sync.
        locked.sync_all().map_err(failed(path))?;
        Ok(Self { path: path.into(), locked, identity })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn uuid(&self) -> Uuid {
        self.identity.uuid
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.identity.cluster
    }

    pub fn id(&self) -> Option<u64> {
        self.identity.id
    }

    /// Binds the folder to a cluster for good. Blocks on the disk, unless it is already so bound.
    pub fn join_cluster(&mut self, offered: ClusterId) -> Result<(), FolderError> {
        match self.identity.cluster {
            Some(stored) if stored != offered => {
                Err(FolderError::OtherCluster { path: self.path.clone(), stored, offered })
            }
            _ => self.store(Identity { cluster: Some(offered), ..self.identity }),
        }
    }

    /// Blocks on the disk, unless the folder already has this id.
    pub fn set_id(&mut self, id: u64) -> Result<(), FolderError> {
        self.store(Identity { id: Some(id), ..self.identity })
    }

    /// Makes it another daemon of the same cluster, in one step. Blocks on the disk.
    pub fn renew(&mut self, uuid: Uuid, id: u64) -> Result<(), FolderError> {
        self.store(Identity { uuid, id: Some(id), ..self.identity })
    }

    fn store(&mut self, identity: Identity) -> Result<(), FolderError> {
        if identity != self.identity {
            let written = identity.write(&self.path).and_then(|()| self.locked.sync_all());
            written.map_err(failed(&self.path))?;
            self.identity = identity;
        }
        Ok(())
    }
}

impl Drop for DataFolder {
    /// Closing is not enough: a child between its fork and its exec shares the open folder.
    fn drop(&mut self) {
        let _ = self.locked.unlock();
    }
}

impl Identity {
    fn parse(path: &Path, text: &[u8]) -> Result<Self, FolderError> {
        let damaged = |error: serde_json::Error| FolderError::Damaged {
            path: path.into(),
            reason: error.to_string().escape_debug().to_string(),
        };
        match serde_json::from_slice::<Versioned>(text).map_err(damaged)?.format {
            found if found > FORMAT => Err(FolderError::NewerFormat { path: path.into(), found }),
            _ => serde_json::from_slice(text).map_err(damaged),
        }
    }

    /// Replaces the file in one step. The caller syncs the folder.
    fn write(&self, folder: &Path) -> io::Result<()> {
        let mut text = serde_json::to_vec_pretty(self)?;
        text.push(b'\n');
        let mut file = File::create(folder.join(NEXT_IDENTITY))?;
        file.write_all(&text)?;
        file.sync_all()?;
        fs::rename(folder.join(NEXT_IDENTITY), folder.join(IDENTITY))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Monitor => "a monitor",
            Self::Osd => "an OSD",
        })
    }
}

/// Creates the folder and any missing parent, each with its entry synced.
fn create_durably(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let parent = parent.unwrap_or(Path::new("."));
    if !parent.exists() {
        create_durably(parent)?;
    }
    fs::create_dir_all(path)?;
    File::open(parent)?.sync_all()
}

fn require_blank(path: &Path) -> Result<(), FolderError> {
    for entry in fs::read_dir(path).map_err(failed(path))? {
        let name = entry.map_err(failed(path))?.file_name();
        if name != "lost+found" && name != NEXT_IDENTITY {
            return Err(FolderError::Foreign { path: path.into(), entry: name.into() });
        }
    }
    Ok(())
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> FolderError {
    move |cause| FolderError::Io { path: path.into(), cause }
}
