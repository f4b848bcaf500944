//! Writes a flush's blob files, spread over time.
//!
//! Every commit would wait behind megabytes on the disk if a file stayed in the kernel's cache until
//! its sync. So it is sent on in pieces, with a pause after each. A piece of cold values passes by
//! that cache: fresh pages for them would cost more than all the rest of a flush.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use shoal_buffers::Buffer;

use super::{BlobFile, Blobs, Pointer, layout};
use crate::courtesy::Courtesy;
use crate::direct::{self, Staged};
use crate::error::{At, Result};
use crate::folder::sync_folder;
use crate::kernel_cache::start_writing;

/// Pieces start at multiples of this, so that the kernel can cache each as a whole.
const PIECE_BYTES: usize = 256 << 10;
/// Each direct write is waited for, so on a distant disk small ones would hold a hurried flush back.
const HURRIED_COLD_PIECE_BYTES: usize = 4 * PIECE_BYTES;
const PAUSE: Duration = Duration::from_millis(8);
/// A file is read whole when it is vacated.
const FILE_BYTES: u64 = 16 << 20;

/// A flush pauses only while this lives.
pub(in crate::engine) struct Patience {
    _open: Sender<()>,
}

pub(in crate::engine) struct Pace(Receiver<()>);

pub(in crate::engine) struct BlobWriter<'a> {
    blobs: &'a Blobs,
    pace: Pace,
    is_hurried: bool,
    courtesy: Courtesy,
    number: u64,
    /// It is made when the first piece is ready.
    file: Option<File>,
    /// With what is unsent.
    length: u64,
    unsent: Vec<u8>,
    stage: Option<Buffer>,
    finished: Vec<(u64, BlobFile)>,
}

impl Pace {
    pub(in crate::engine) fn new() -> (Self, Patience) {
        let (open, patience) = mpsc::channel();
        (Self(patience), Patience { _open: open })
    }
}

impl<'a> BlobWriter<'a> {
    pub(in crate::engine) fn new(blobs: &'a Blobs, first_number: u64, pace: Pace) -> Self {
        Self {
            blobs,
            pace,
            is_hurried: false,
            courtesy: Courtesy::new(),
            number: first_number,
            file: None,
            length: 0,
            unsent: Vec::with_capacity(PIECE_BYTES * 5 / 4),
            stage: None,
            finished: Vec::new(),
        }
    }

    /// The cold values should come before all others.
    pub(in crate::engine) fn put(
        &mut self,
        key: &[u8],
        sealed: &[u8],
        is_cold: bool,
    ) -> Result<Pointer> {
        self.courtesy.step();
        if self.length >= FILE_BYTES {
            self.finish_file()?;
        }
        let value_bytes = u32::try_from(sealed.len()).expect("a group is bounded");
        let pointer = Pointer { file: self.number, offset: self.length, value_bytes };
        layout::append(&mut self.unsent, &pointer, key, sealed);
        self.length += pointer.stored_bytes(key) as u64;
        let piece = if is_cold && self.is_hurried { HURRIED_COLD_PIECE_BYTES } else { PIECE_BYTES };
        while self.unsent.len() >= piece {
            start_writing(self.send(piece, is_cold)?);
            self.is_hurried = self.pace.0.recv_timeout(PAUSE) != Err(RecvTimeoutError::Timeout);
        }
        Ok(pointer)
    }

    /// Once this returns, the files are safe from a power cut. Their numbers are consecutive.
    pub(in crate::engine) fn finish(&mut self) -> Result<Vec<(u64, BlobFile)>> {
        if self.length > 0 {
            self.finish_file()?;
            sync_folder(&self.blobs.folder)?;
        }
        Ok(self.finished.clone())
    }

    /// For a flush that has failed before it listed them. They may hold the room that the next start needs.
    pub(in crate::engine) fn discard(&self) {
        let unfinished = self.file.as_ref().map(|_| self.number);
        for number in self.finished.iter().map(|(number, _)| *number).chain(unfinished) {
            let _ = self.blobs.remove(number);
        }
    }

    fn finish_file(&mut self) -> Result<()> {
        let path = self.blobs.path(self.number);
        self.send(self.unsent.len(), false)?.sync_data().at(&path)?;
        self.finished.push((self.number, BlobFile { bytes: self.length, live_bytes: self.length }));
        (self.number, self.file, self.length) = (self.number + 1, None, 0);
        Ok(())
    }

    fn send(&mut self, bytes: usize, is_direct: bool) -> Result<&File> {
        let path = self.blobs.path(self.number);
        let file = match self.file.take() {
            Some(file) => self.file.insert(file),
            None => self.file.insert(File::create_new(&path).at(&path)?),
        };
        let (piece, offset) = (&self.unsent[..bytes], self.length - self.unsent.len() as u64);
        match is_direct {
            true => write_direct(file, self.stage.get_or_insert_with(direct::stage), piece, offset),
            false => file.write_all_at(piece, offset),
        }
        .at(&path)?;
        self.unsent.drain(..bytes);
        Ok(file)
    }
}

/// The piece is of whole pages.
fn write_direct(file: &File, stage: &mut Buffer, piece: &[u8], offset: u64) -> io::Result<()> {
    let mut out = Staged::new(stage, file, offset);
    direct::switch(file, true)?;
    out.put(piece)?;
    out.finish(offset + piece.len() as u64)?;
    direct::switch(file, false)
}
