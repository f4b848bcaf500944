//! Page-aligned memory for large payloads, used again and again.
//!
//! The allocator would either fault such memory in afresh for each payload, or keep a peak's worth
//! in each thread's arena. Here a process keeps one bounded stock, and the rest goes back at once.

mod checksums;

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use memmap2::MmapMut;

pub use crate::checksums::{BLOCK_BYTES, BlockChecksums, Crc32c, crc32c, has_memory_gone_bad};

pub const PAGE_BYTES: usize = 4096;
/// A buffer of this size or more lies in huge pages, where the system gives them.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;
/// A smaller buffer comes from the allocator.
const MAPPED_BYTES: usize = 128 << 10;
const MAX_STOCK_BYTES: usize = 20 << 20;

/// Each with the bytes that it was made for, the longest unused first.
static STOCK: Mutex<VecDeque<(usize, MmapMut)>> = Mutex::new(VecDeque::new());

/// It starts on a page, and may hold what an earlier user left in it.
pub struct Buffer {
    memory: Memory,
    start: usize,
    length: usize,
}

enum Memory {
    Allocated(Vec<u8>),
    Mapped(MmapMut),
}

/// For a process that has gone quiet.
pub fn release_stock() {
    let _unmapped_unlocked = std::mem::take(&mut *stock());
}

/// Has another thread put a buffer of this length in the stock, unless one is there or on its way.
///
/// The first touch of a huge page takes 10 ms if a hypervisor has yet to supply the memory.
pub fn stock_up(length: usize) {
    static IS_RUNNING: AtomicBool = AtomicBool::new(false);
    let is_stocked = stock().iter().any(|(class, _)| *class == class_of(length));
    if is_stocked || IS_RUNNING.swap(true, Ordering::Acquire) {
        return;
    }
    let touch = move || {
        Buffer::new(length).iter_mut().step_by(PAGE_BYTES).for_each(|byte| *byte = 0);
        IS_RUNNING.store(false, Ordering::Release);
    };
    if std::thread::Builder::new().name("stock-up".into()).spawn(touch).is_err() {
        IS_RUNNING.store(false, Ordering::Release);
    }
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        let mapped = (length >= MAPPED_BYTES).then(|| mapping(class_of(length))).flatten();
        let (start, memory) = match mapped {
            Some(mapped) => (start_of(&mapped, class_of(length)), Memory::Mapped(mapped)),
            None => {
                let allocated = vec![0; length + PAGE_BYTES];
                (allocated.as_ptr().align_offset(PAGE_BYTES), Memory::Allocated(allocated))
            }
        };
        Self { memory, start, length }
    }

    /// It comes back when the last slice is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let all: &[u8] = match &self.memory {
            Memory::Allocated(all) => all,
            Memory::Mapped(all) => all,
        };
        &all[self.start..][..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let all: &mut [u8] = match &mut self.memory {
            Memory::Allocated(all) => all,
            Memory::Mapped(all) => all,
        };
        &mut all[self.start..][..self.length]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let class = class_of(self.length);
        let memory = std::mem::replace(&mut self.memory, Memory::Allocated(Vec::new()));
        let (Memory::Mapped(mapped), true) = (memory, class <= MAX_STOCK_BYTES) else { return };
        let (mut unmapped_unlocked, mut stock) = (Vec::new(), stock());
        stock.push_back((class, mapped));
        while stock.iter().map(|(class, _)| class).sum::<usize>() > MAX_STOCK_BYTES {
            unmapped_unlocked.extend(stock.pop_front());
        }
    }
}

/// Four sizes to each doubling, each with a page to spare for a message's header.
fn class_of(length: usize) -> usize {
    let payload = length.max(MAPPED_BYTES) - PAGE_BYTES;
    payload.next_multiple_of(payload.next_power_of_two() / 8) + PAGE_BYTES
}

fn mapping(class: usize) -> Option<MmapMut> {
    let mut stock = stock();
    if let Some(index) = stock.iter().rposition(|(size, _)| *size == class) {
        return stock.remove(index).map(|(_, mapped)| mapped);
    }
    drop(stock);
    let slack = if class >= HUGE_PAGE_BYTES { HUGE_PAGE_BYTES } else { 0 };
    let mapped = MmapMut::map_anon(class + slack).ok()?;
    // Huge pages fault less, and reach a disk in fewer pieces. It is only advice.
    #[cfg(target_os = "linux")]
    if let huge @ 1.. = class - class % HUGE_PAGE_BYTES {
        let _ = mapped.advise_range(memmap2::Advice::HugePage, start_of(&mapped, class), huge);
    }
    Some(mapped)
}

fn start_of(mapped: &MmapMut, class: usize) -> usize {
    if class >= HUGE_PAGE_BYTES { mapped.as_ptr().align_offset(HUGE_PAGE_BYTES) } else { 0 }
}

fn stock() -> MutexGuard<'static, VecDeque<(usize, MmapMut)>> {
    STOCK.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_apart_and_only_a_bounded_stock_is_used_again() {
        let lengths = [0, 1, MAPPED_BYTES - 1, MAPPED_BYTES, 4 << 20, (4 << 20) + 100, 30 << 20];
        let mut buffers = Vec::from_iter(lengths.repeat(5).into_iter().map(Buffer::new));
        (0..).zip(&mut buffers).for_each(|(mark, buffer)| buffer.fill(mark));
        for ((mark, buffer), length) in (0..).zip(&buffers).zip(lengths.repeat(5)) {
            assert_eq!((buffer.len(), buffer.as_ptr().align_offset(PAGE_BYTES)), (length, 0));
            assert!(buffer.first().into_iter().chain(buffer.last()).all(|byte| *byte == mark));
        }
        let last = buffers[33].as_ptr();
        drop(buffers);
        assert!(stock().iter().map(|(class, _)| class).sum::<usize>() <= MAX_STOCK_BYTES);
        assert_eq!(Buffer::new(4 << 20).as_ptr(), last);
        release_stock();
        assert!(stock().is_empty());

        stock_up(HUGE_PAGE_BYTES);
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(120);
        while stock().is_empty() {
            assert!(std::time::Instant::now() < deadline, "no buffer was stocked");
            std::thread::yield_now();
        }
        let _stocked = Buffer::new(HUGE_PAGE_BYTES);
        assert!(stock().is_empty());
    }
}
