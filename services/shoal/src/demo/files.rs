//! The real files that the demo stores.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use shoal_client::Pool;

use super::ledger::{SharedLedger, content};
use crate::objects::scan::{self, Found};
use crate::objects::transfer::transfer;
use crate::output::{bytes, count, escape, warn};

const SOURCES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/sources.rs"));
const PREFIX: &str = "files/";
const MAX_WARNINGS: usize = 5;

pub(super) struct Files {
    origin: String,
    files: Vec<File>,
}

enum File {
    Embedded(&'static str, &'static [u8]),
    OnDisk(Found),
}

impl Files {
    pub(super) fn find(folder: Option<&Path>) -> Result<Self> {
        let Some(folder) = folder else {
            let files = SOURCES.iter().map(|(name, data)| File::Embedded(name, data)).collect();
            return Ok(Self { origin: "Shoal's own sources".to_owned(), files });
        };
        let origin = escape(&folder.to_string_lossy()).into_owned();
        ensure!(folder.is_dir(), "{origin} is not a folder; name one, or none for Shoal's sources");
        let scan = scan::scan(folder, PREFIX);
        for file in scan.unfit.iter().chain(&scan.skipped).take(MAX_WARNINGS) {
            warn(format!("skipping {file}"));
        }
        if let more @ 1.. = (scan.unfit.len() + scan.skipped.len()).saturating_sub(MAX_WARNINGS) {
            warn(format!("skipping {more} more"));
        }
        ensure!(!scan.files.is_empty(), "{origin} has no file to store; name another folder");
        Ok(Self { origin, files: scan.files.into_iter().map(File::OnDisk).collect() })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.files.iter().map(File::size).sum()
    }

    pub(super) fn describe(&self) -> String {
        format!(
            "{} ({}) from {}",
            count(self.files.len(), "file"),
            bytes(self.bytes()),
            self.origin
        )
    }

    pub(super) async fn store(&self, pool: &Pool, ledger: &SharedLedger) -> Result<()> {
        transfer("Storing", &self.files, File::size, async |file| {
            let (name, data) = match file {
                File::Embedded(name, data) => (format!("{PREFIX}{name}"), Bytes::from_static(data)),
                File::OnDisk(found) => (found.name.clone(), scan::read(&found.path).await?),
            };
            let content = content(&data);
            pool.put(&name, data).await.with_context(|| format!("cannot store {name:?}"))?;
            ledger.lock().acknowledge(&name, content);
            Ok(())
        })
        .await
    }
}

impl File {
    fn size(&self) -> u64 {
        match self {
            Self::Embedded(_, data) => data.len() as u64,
            Self::OnDisk(found) => found.size,
        }
    }
}
