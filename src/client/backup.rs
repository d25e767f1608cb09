//! Finds what a backup has for damaged blocks. Only the daemon can tell whether that is right.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use super::DamageReport;
use crate::units::{BLOCK, Block, BlockRange, Extent};

pub enum Backup {
    /// An image or a device with the volume's bytes, as a mirror is.
    Image(File),
    /// A folder with the same tree as the mount point.
    Folder { top: PathBuf, point: PathBuf },
}

/// Undoes `text::unicode`, for a name that holds no `\x` of its own.
fn unescape(text: &str) -> PathBuf {
    let mut parts = text.split("\\x");
    let mut name = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte @ 0x80..) => name.extend([byte].iter().chain(&part.as_bytes()[2..])),
            _ => name.extend(b"\\x".iter().chain(part.as_bytes())),
        }
    }
    OsString::from_vec(name).into()
}

/// As much as the file has. File systems fill the rest of a file's last block with zeros.
fn read_into(file: &File, offset: u64, buffer: &mut [u8]) -> Option<()> {
    file.read_at(buffer, offset).ok().filter(|len| *len > 0).map(drop)
}

impl Backup {
    pub fn open(path: &Path, point: &Path) -> io::Result<Self> {
        match fs::metadata(path)?.file_type() {
            kind if kind.is_dir() => {
                fs::read_dir(path).map(|_| Self::Folder { top: path.into(), point: point.into() })
            }
            kind if kind.is_file() || kind.is_block_device() => File::open(path).map(Self::Image),
            _ => Err(io::Error::other("it is not an image, a block device or a folder")),
        }
    }

    /// What `block` of the device may have held, given the `reports` that say whose it is. Files that
    /// share it may differ in the backup, and small files may each have a part of it.
    pub fn versions_of(&self, block: Block, reports: &[&DamageReport]) -> Vec<Vec<u8>> {
        let whole = BlockRange::at(block, 1).extent();
        let (mut versions, mut joined) = (Vec::new(), None);
        for report in reports.iter().filter(|report| report.extent().overlaps(whole)) {
            let own = report.extent();
            let part = Extent::between(own.start.max(whole.start), own.end().min(whole.end()));
            let mut bytes = vec![0; BLOCK.as_usize()];
            let within = whole.index_of(part);
            if self.read(report, (part.start - own.start).0, &mut bytes[within.clone()]).is_none() {
            } else if part != whole {
                joined.get_or_insert_with(|| bytes.clone())[within.clone()]
                    .copy_from_slice(&bytes[within]);
            } else if !versions.contains(&bytes) {
                versions.push(bytes);
            }
        }
        versions.extend(joined);
        versions
    }

    /// Reads from `skipped` bytes into what `report` lists.
    fn read(&self, report: &DamageReport, skipped: u64, buffer: &mut [u8]) -> Option<()> {
        match self {
            Self::Image(file) => read_into(file, report.volume_offset? + skipped, buffer),
            Self::Folder { top, point } => {
                let (text, offset) = (report.path.as_deref()?, report.file_offset? + skipped);
                [text.into(), unescape(text)].iter().find_map(|path: &PathBuf| {
                    // Opening a pipe or a device would wait, or have effects of its own.
                    let path = Some(top.join(path.strip_prefix(point).ok()?))
                        .filter(|own| own.is_file())?;
                    read_into(&File::open(path).ok()?, offset, buffer)
                })
            }
        }
    }
}
