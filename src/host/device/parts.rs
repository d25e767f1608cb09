//! Cuts a transfer into parts that a block device takes whole.
//!
//! io_uring leaves a transfer that the kernel has to split to a worker thread, and the next command
//! overtakes it. The drive then gets a stream out of order, and loses a turn or two each time.

use libc::iovec;
use rustix::io::Errno;
use smallvec::{SmallVec, smallvec};

use super::SysBlock;
use super::transfer::is_transient;
use crate::units::{BLOCK, Size};

/// A transfer that needs more is cut into this many, which the kernel splits further.
pub(super) const MOST_PARTS: usize = 8;
/// Direct I/O of more pages than this is split whatever the device.
const MOST_PAGES: u64 = 256;

/// The longest transfer that is never split, even if each of its pages lies apart in memory.
pub(super) fn longest_whole(device: &SysBlock) -> Option<Size> {
    let disk = device.whole_disk();
    let limit = |name: &str| disk.read(name)?.parse::<u64>().ok();
    let pages = Size::kib(limit("queue/max_sectors_kb")?).0 / BLOCK.0;
    Some(Size(pages.min(limit("queue/max_segments")?).clamp(1, MOST_PAGES) * BLOCK.0))
}

#[derive(Default)]
pub(super) struct Part {
    pub vectors: Vec<iovec>,
    pub len: Size,
    pub result: Option<Result<usize, Errno>>,
}

/// In address order, and at least one.
pub(super) type Parts = SmallVec<[Part; 1]>;

pub(super) fn cut(vectors: impl Iterator<Item = iovec> + Clone, longest: Option<Size>) -> Parts {
    let total: u64 = vectors.clone().map(|vector| vector.iov_len as u64).sum();
    let least = Size(total.div_ceil(MOST_PARTS as u64).next_multiple_of(BLOCK.0));
    let longest = longest.map_or(Size(total), |longest| longest.max(least));
    let mut parts: Parts = smallvec![Part::default()];
    for mut rest in vectors {
        while rest.iov_len > 0 {
            let part = parts.last_mut().expect("there is always one");
            let iov_len = rest.iov_len.min((longest - part.len).as_usize());
            if iov_len == 0 {
                parts.push(Part::default());
                continue;
            }
            part.vectors.push(iovec { iov_len, ..rest });
            part.len += Size(iov_len as u64);
            rest.iov_base = rest.iov_base.wrapping_byte_add(iov_len);
            rest.iov_len -= iov_len;
        }
    }
    parts
}

/// What one system call for all of them would have given. None while any is under way.
pub(super) fn result(parts: &[Part]) -> Option<Result<usize, Errno>> {
    let results: SmallVec<[_; MOST_PARTS]> =
        parts.iter().map(|part| part.result).collect::<Option<_>>()?;
    // A failed write may be reported only once, so no error is left for a second try to find.
    let errors = results.iter().filter_map(|result| result.err());
    if let Some(errno) = errors.min_by_key(|errno| is_transient(*errno)) {
        return Some(Err(errno));
    }
    let mut moved = 0;
    for (part, own) in parts.iter().zip(results.into_iter().flatten()) {
        moved += own;
        if own < part.len.as_usize() {
            break;
        }
    }
    Some(Ok(moved))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes and gives vectors as an address and a length in KiB.
    fn cut_kib(vectors: &[(usize, usize)], longest: Option<u64>) -> Vec<Vec<(usize, usize)>> {
        let vectors = vectors.iter().map(|&(at, len)| iovec {
            iov_base: std::ptr::without_provenance_mut(at << 10),
            iov_len: len << 10,
        });
        let kib = |vector: &iovec| (vector.iov_base.addr() >> 10, vector.iov_len >> 10);
        let parts = cut(vectors, longest.map(Size::kib));
        parts.iter().map(|part| part.vectors.iter().map(kib).collect()).collect()
    }

    #[test]
    fn parts_keep_every_byte_in_order_and_are_few() {
        assert_eq!(cut_kib(&[(0, 512)], Some(512)), [[(0, 512)]]);
        assert_eq!(cut_kib(&[(0, 9000)], None), [[(0, 9000)]]);
        assert_eq!(cut_kib(&[(0, 0)], Some(512)), [[]]);
        assert_eq!(
            cut_kib(&[(9000, 500), (0, 0), (100, 600), (4, 1)], Some(512)),
            [vec![(9000, 500), (100, 12)], vec![(112, 512)], vec![(624, 76), (4, 1)]]
        );
        let lengths = cut_kib(&[(0, 1025)], Some(4)).into_iter().map(|part| part[0].1);
        assert_eq!(lengths.collect::<Vec<_>>(), [132, 132, 132, 132, 132, 132, 132, 101]);
    }

    #[test]
    fn the_result_waits_for_all_stops_at_a_short_part_and_hides_no_error() {
        let of = |results: [Option<Result<usize, Errno>>; 3]| {
            result(&results.map(|result| Part { vectors: Vec::new(), len: Size(8), result }))
        };
        let (whole, failed) = (Some(Ok(8)), Some(Err(Errno::IO)));
        assert_eq!(of([whole, whole, whole]), Some(Ok(24)));
        assert_eq!(of([failed, None, whole]), None);
        assert_eq!(of([whole, Some(Ok(3)), whole]), Some(Ok(11)));
        assert_eq!(of([Some(Ok(3)), Some(Err(Errno::INTR)), failed]), failed);
        assert_eq!(of([Some(Err(Errno::AGAIN)), failed, whole]), failed);
    }
}
