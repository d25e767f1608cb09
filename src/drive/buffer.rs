//! Buffers aligned for direct I/O, reused so that a transfer costs no page faults.

use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use crate::units::Size;

/// A page, which satisfies every device with sectors of up to 4 KiB.
const ALIGNMENT: usize = 4096;
/// Capacities are 4 KiB times a power of two; those up to 4 MiB are reused.
const CLASSES: usize = 11;
/// The most memory that rests in the pool.
const POOL_LIMIT: usize = 12 << 20;

struct Pool {
    free: [Vec<Vec<u8>>; CLASSES],
    bytes: usize,
}

fn pool() -> MutexGuard<'static, Pool> {
    static POOL: Mutex<Pool> = Mutex::new(Pool { free: [const { Vec::new() }; CLASSES], bytes: 0 });
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

fn class_of(len: usize) -> usize {
    len.div_ceil(ALIGNMENT).next_power_of_two().ilog2() as usize
}

impl Pool {
    fn take(&mut self, class: usize) -> Option<Vec<u8>> {
        let memory = self.free.get_mut(class)?.pop()?;
        self.bytes -= memory.len();
        Some(memory)
    }

    fn give(&mut self, class: usize, memory: Vec<u8>) {
        if class >= CLASSES {
            return;
        }
        // Sizes that are no longer asked for make way for the one that is.
        for other in (0..CLASSES).rev() {
            while self.bytes + memory.len() > POOL_LIMIT && self.take(other).is_some() {}
        }
        self.bytes += memory.len();
        self.free[class].push(memory);
    }
}

/// Its bytes stay at one address when it is moved.
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// Holds whatever its last user left, so it must be filled before it is handed on.
    pub fn new(len: Size) -> Self {
        let (len, class) = (len.as_usize(), class_of(len.as_usize()));
        let reused = pool().take(class);
        let memory = reused.unwrap_or_else(|| vec![0; (ALIGNMENT << class) + ALIGNMENT]);
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        Self { memory, start, len }
    }

    pub fn copy_of(data: &[u8]) -> Self {
        let mut buffer = Self::new(Size::of(data));
        buffer.as_mut().copy_from_slice(data);
        buffer
    }

    /// The memory returns to the pool when the last clone or slice is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.memory[self.start..][..self.len]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        pool().give(class_of(self.len), std::mem::take(&mut self.memory));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_the_pool_is_bounded() {
        let sizes = [0, 1, 512, 4096, 4097, 1 << 20, 5 << 20].repeat(16);
        let buffers: Vec<_> = sizes.iter().map(|&len| Buffer::new(Size(len)).freeze()).collect();
        for (buffer, len) in buffers.iter().zip(sizes) {
            assert_eq!((buffer.as_ptr().addr() % ALIGNMENT, buffer.len() as u64), (0, len));
        }
        drop(buffers);
        assert!(pool().bytes <= POOL_LIMIT);
    }
}
