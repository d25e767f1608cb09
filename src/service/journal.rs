//! The file `progress`: a snapshot, then checksummed entries of what has been done since.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::sync::Arc;

use anyhow::Result;
use crc32c::{Crc32cReader, Crc32cWriter};

use crate::engine::{Progress, Save, Saved};
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::VolumeFolder;
use crate::text::{cause, shown};
use crate::units::{Block, BlockRange, BlockSet};

const NAME: &str = "progress";
const MAGIC: u64 = u64::from_le_bytes(*b"lullfsPG");
const VERSION: u32 = 1;
/// The disk may have shrunk since a save, whose list of damage counts all the same.
const LARGEST_DISK: BlockRange = BlockRange { start: Block(0), end: Block(1 << 48) };
const WHOLE: u64 = 1;
const DONE: u64 = 2;
const RECORD_LIMIT: u64 = 64 << 20;
const RANGE_LIMIT: u64 = 1 << 20;
/// The entries may grow this large, or as large as the snapshot, before a new one replaces them.
const ENTRIES_ALLOWED: u64 = 256 << 10;

pub struct Journal {
    folder: Arc<VolumeFolder>,
    /// The file and the length of its snapshot, while entries can be added to it.
    open: Option<(File, u64)>,
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is damaged")
}

fn get(reader: &mut impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    reader.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}

fn put(writer: &mut impl Write, numbers: &[u64]) -> io::Result<()> {
    numbers.iter().try_for_each(|number| writer.write_all(&number.to_le_bytes()))
}

fn checked_write<W: Write>(
    writer: W,
    write: impl FnOnce(&mut Crc32cWriter<W>) -> io::Result<()>,
) -> io::Result<()> {
    let mut writer = Crc32cWriter::new(writer);
    write(&mut writer)?;
    let checksum = writer.crc32c().into();
    put(&mut writer, &[checksum])?;
    writer.flush()
}

fn checked_read<R: Read, T>(
    reader: R,
    read: impl FnOnce(&mut Crc32cReader<R>) -> io::Result<T>,
) -> io::Result<T> {
    let mut reader = Crc32cReader::new(reader);
    let value = read(&mut reader)?;
    let checksum = u64::from(reader.crc32c());
    if get(&mut reader)? == checksum { Ok(value) } else { Err(damaged()) }
}

fn write_header(writer: impl Write, version: u32) -> io::Result<()> {
    checked_write(writer, |writer| put(writer, &[MAGIC, version.into()]))
}

fn write_entry(writer: impl Write, save: Save) -> io::Result<()> {
    checked_write(BufWriter::new(writer), |writer| {
        let record = serde_json::to_vec(&save.record)?;
        put(writer, &[record.len() as u64])?;
        writer.write_all(&record)?;
        match save.progress {
            Progress::Whole(remaining) => {
                put(writer, &[WHOLE]).and_then(|()| remaining.write_to(writer))
            }
            Progress::Done(ranges) => {
                put(writer, &[DONE, ranges.len() as u64])?;
                ranges.iter().try_for_each(|range| put(writer, &[range.start.0, range.end.0]))
            }
        }
    })
}

fn read_entry(reader: impl Read, disk: BlockRange) -> io::Result<Save> {
    checked_read(reader, |reader| {
        let (len, mut record) = (get(reader)?.min(RECORD_LIMIT), Vec::new());
        reader.by_ref().take(len).read_to_end(&mut record)?;
        let record = serde_json::from_slice(&record).map_err(|_| damaged())?;
        let progress = match get(reader)? {
            WHOLE => Progress::Whole(BlockSet::read_from(reader, LARGEST_DISK)?),
            DONE => {
                let count = get(reader)?.min(RANGE_LIMIT);
                let mut range = || {
                    Ok(BlockRange::new(Block(get(reader)?), Block(get(reader)?)).intersect(disk))
                };
                Progress::Done((0..count).map(|_| range()).collect::<io::Result<_>>()?)
            }
            _ => return Err(damaged()),
        };
        Ok(Save { record, progress })
    })
}

/// The inner error is the version of a newer file.
fn read_file(mut reader: impl Read, disk: BlockRange) -> io::Result<Result<Saved, u32>> {
    match checked_read(&mut reader, |reader| Ok((get(reader)?, u32::try_from(get(reader)?))))? {
        (MAGIC, Ok(VERSION)) => {}
        (MAGIC, Ok(version)) if version > VERSION => return Ok(Err(version)),
        _ => return Err(damaged()),
    }
    let Save { record, progress: Progress::Whole(remaining) } = read_entry(&mut reader, disk)?
    else {
        return Err(damaged());
    };
    let mut saved = Saved { record, remaining };
    // A crash may have torn the last entry. Stopping early only makes blocks be read again.
    while let Ok(Save { record, progress: Progress::Done(ranges) }) = read_entry(&mut reader, disk)
    {
        saved.record = record;
        for range in ranges {
            saved.remaining.remove(range);
        }
    }
    Ok(Ok(saved))
}

/// What another folder has saved, apart from the blocks that remain.
pub fn read_record(folder: &VolumeFolder) -> Option<crate::engine::Record> {
    let file = BufReader::new(File::open(folder.file(NAME)).ok()?);
    Some(read_file(file, LARGEST_DISK).ok()?.ok()?.record)
}

impl Journal {
    /// A file that cannot be read is set aside with a warning, and the volume starts afresh.
    pub fn load(
        folder: Arc<VolumeFolder>,
        disk: BlockRange,
        warnings: &mut Vec<String>,
    ) -> Result<(Self, Saved), NewerFormat> {
        let path = folder.path().join(NAME);
        let saved = match File::open(folder.file(NAME))
            .and_then(|file| read_file(BufReader::new(file), disk))
        {
            Ok(saved) => saved.map_err(|version| NewerFormat { path, version })?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Saved::default(),
            Err(error) => {
                let cut = error.kind() == io::ErrorKind::UnexpectedEof;
                let (path, cause) = (shown(path), cause(if cut { damaged() } else { error }));
                warnings.push(format!("cannot read {path}: {cause}; the scrub starts afresh"));
                let _ = fs::rename(folder.file(NAME), folder.file("progress.damaged"));
                Saved::default()
            }
        };
        Ok((Self { folder, open: None }, saved))
    }

    /// Whether the next save must be of the whole set.
    pub fn wants_whole(&self) -> bool {
        self.open.is_none()
    }

    /// `save` is durable on success.
    pub fn write(&mut self, save: Save) -> io::Result<()> {
        let (mut file, snapshot) = match (self.open.take(), &save.progress) {
            (_, Progress::Whole(_)) => {
                let mut file = self.folder.replace(NAME, |file| {
                    write_header(&mut *file, VERSION)?;
                    write_entry(file, save)
                })?;
                let len = file.stream_position()?;
                (file, len)
            }
            (Some((mut file, snapshot)), Progress::Done(_)) => {
                write_entry(&mut file, save)?;
                file.sync_data()?;
                (file, snapshot)
            }
            (None, Progress::Done(_)) => return Err(io::Error::other("there is no snapshot")),
        };
        let has_room = file.stream_position()? - snapshot < snapshot.max(ENTRIES_ALLOWED);
        self.open = has_room.then_some((file, snapshot));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: BlockRange = BlockRange { start: Block(0), end: Block(1000) };

    /// A snapshot of the whole disk, then two entries of ten blocks each.
    fn sample(version: u32) -> Vec<u8> {
        let done = |start| Progress::Done(vec![BlockRange::at(Block(start), 10)]);
        let mut file = Vec::new();
        write_header(&mut file, version).unwrap();
        for progress in [Progress::Whole(DISK.into()), done(0), done(500)] {
            write_entry(&mut file, Save { record: Default::default(), progress }).unwrap();
        }
        file
    }

    fn remaining(file: &[u8]) -> Option<u64> {
        read_file(file, DISK).ok().map(|saved| saved.expect("not newer").remaining.count())
    }

    #[test]
    fn damage_anywhere_only_ever_loses_progress() {
        let file = sample(VERSION);
        assert_eq!(remaining(&file), Some(980));
        assert_eq!(remaining(&file[..file.len() - 1]), Some(990));
        for index in 0..file.len() {
            let mut flipped = file.clone();
            flipped[index] ^= 0x41;
            for left in [remaining(&flipped), remaining(&file[..index])] {
                assert!(matches!(left, None | Some(990 | 1000)), "byte {index}: {left:?}");
            }
        }
    }

    #[test]
    fn a_newer_file_is_told_from_a_damaged_one() {
        assert_eq!(read_file(&sample(VERSION + 1)[..], DISK).unwrap(), Err(VERSION + 1));
    }
}
