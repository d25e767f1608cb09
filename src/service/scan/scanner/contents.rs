//! Cuts a large file into pieces, and reads a file in the ordinary way.

use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{Advice, OFlags, SeekFrom, fadvise, fcntl_getfl, fcntl_setfl, seek};
use rustix::io::Errno;

use super::room::Room;
use crate::drive::Buffer;
use crate::host::files;
use crate::service::scan::engines::OVERLAP;
use crate::units::{BLOCK, Size};

/// The first byte from `offset` on that is not in a hole.
pub fn data_from(file: &OwnedFd, offset: u64) -> Option<u64> {
    match seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => None,
        found => Some(found.unwrap_or(offset)),
    }
}

/// The piece that follows the one that ends at `after`, which is 0 for the first. Holes are left
/// out but for `OVERLAP` at each end, so that the time that a file takes depends on its data.
pub fn next_piece(file: &OwnedFd, size: Size, after: u64, room: Room) -> Option<Range<u64>> {
    let start = match after {
        0 if size <= room.whole => return Some(0..size.0),
        0 => 0,
        _ if after >= size.0 => return None,
        _ => {
            let data = data_from(file, after - OVERLAP)?;
            (data - data % BLOCK.0).saturating_sub(OVERLAP).max(after - OVERLAP)
        }
    };
    let (end, mut last_data) = (size.0.min(start + room.piece.0), start);
    // A few looks tell a mere island of data from a piece that is worth taking whole.
    for _ in 0..16 {
        match data_from(file, last_data).filter(|data| *data < end) {
            Some(data) => last_data = seek(file, SeekFrom::Hole(data)).unwrap_or(end).min(end),
            None => return Some(start..end.min(last_data.next_multiple_of(BLOCK.0) + OVERLAP)),
        }
    }
    Some(start..end)
}

/// Reads through the file system, and leaves the page cache as it was. The answer is short at
/// the end of the file. `offset` and `len` are whole blocks.
pub fn read(file: &OwnedFd, offset: u64, len: Size) -> Result<bytes::Bytes, Errno> {
    let (flags, range) = (fcntl_getfl(file)?, offset..offset + len.0);
    let was_cached = files::cached(file.as_fd(), range).is_some_and(|cached| cached.pages > 0);
    // Compressed, inline and journalled data go through the cache even when asked not to.
    let _ = fadvise(file, 0, None, Advice::Random);
    let _ = fcntl_setfl(file, flags | OFlags::DIRECT);
    let mut buffer = Buffer::new(len);
    let mut read = rustix::io::pread(file, buffer.as_mut(), offset);
    fcntl_setfl(file, flags)?;
    if read == Err(Errno::INVAL) {
        read = rustix::io::pread(file, buffer.as_mut(), offset);
    }
    if !was_cached {
        let _ = fadvise(file, offset, len.0.try_into().ok(), Advice::DontNeed);
    }
    Ok(buffer.freeze().slice(..read?))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    const PIECE: Size = Room::FULL.piece;

    #[test]
    fn every_match_that_touches_data_lies_whole_in_some_piece() {
        let (file, size) = (tempfile::tempfile().unwrap(), Size::gib(64));
        file.set_len(size.0).unwrap();
        let mut spots = vec![PIECE.0 - 1, PIECE.0 + OVERLAP, 1 << 30, (1 << 30) + 5000, size.0 - 1];
        spots.extend((0..90).map(|index| (1 << 33) + index * 900_001));
        spots.iter().for_each(|spot| file.write_all_at(b"x", *spot).unwrap());
        let (file, mut pieces) = (OwnedFd::from(file), Vec::<Range<u64>>::new());
        while let Some(piece) =
            next_piece(&file, size, pieces.last().map_or(0, |last| last.end), Room::FULL)
        {
            assert!(piece.end - piece.start <= PIECE.0 && pieces.len() < 16, "{pieces:?}");
            pieces.push(piece);
        }
        for start in spots.iter().flat_map(|spot| [*spot, spot + 1 - OVERLAP, spot - OVERLAP / 2]) {
            let end = size.0.min(start + OVERLAP);
            assert!(pieces.iter().any(|piece| piece.start <= start && end <= piece.end), "{start}");
        }
    }
}
