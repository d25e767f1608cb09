//! What is kept of a mirror between mounts. docs/mirror.md gives the files.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write};

use crc32c::{Crc32cReader, Crc32cWriter};
use serde::{Deserialize, Serialize};

use super::stamp::{Likeness, Stamp};
use super::{MirrorPhase, crash_detector};
use crate::host::device::DeviceFile;
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::VolumeFolder;
use crate::task::Tally;
use crate::task::stream::blocks_of;
use crate::text::Name;
use crate::units::{BlockSet, Size};

const FILE: &str = "mirror";
/// The copier's own.
pub const SEAL_FILE: &str = "mirror.target";
/// Of all three of the mirror's files, each of which begins with a line of JSON that holds it.
pub const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub target: Name,
    pub phase: MirrorPhase,
    /// Whether the target has at some time held a whole copy.
    pub was_whole: bool,
    /// Mirrors of this volume that became whole.
    pub passes: u64,
    pub tally: Tally,
    pub session: u64,
    /// Only from a daemon that ended in good order.
    pub stamp: Option<Stamp>,
}

impl Record {
    pub fn new(target: Name, passes: u64) -> Self {
        let (phase, tally) = (MirrorPhase::Copying, Tally::default());
        Self {
            version: VERSION,
            target,
            phase,
            was_whole: false,
            passes,
            tally,
            session: 0,
            stamp: None,
        }
    }

    /// `blocks` are those still to be copied, or those that a mirror that is over could not read.
    pub fn save(&self, folder: &VolumeFolder, blocks: BlockSet) -> io::Result<()> {
        let write = |file: &mut File| {
            let mut writer = Crc32cWriter::new(BufWriter::new(file));
            writeln!(writer, "{}", serde_json::to_string(self)?)?;
            blocks.write_to(&mut writer)?;
            writer.write_all(&writer.crc32c().to_le_bytes())?;
            writer.flush()
        };
        folder.replace(FILE, write).map(drop)
    }

    /// For when a record that is no longer true cannot be replaced.
    pub fn remove(folder: &VolumeFolder) {
        let _ = fs::remove_file(folder.file(FILE));
    }
}

/// The line of JSON with which the file `name` begins, and the rest.
pub fn first_line(folder: &VolumeFolder, name: &str) -> Option<(Vec<u8>, BufReader<File>)> {
    crate::host::state_file::read_head(&folder.file(name)).ok()
}

/// The mirror that an earlier mount left.
pub struct Interrupted {
    pub(super) record: Record,
    pub(super) blocks: BlockSet,
    /// Why all of it must be copied again, if it must.
    pub(super) doubt: Option<&'static str>,
}

impl Interrupted {
    /// Fails if any of the mirror's files is of a later release.
    pub fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
        [FILE, SEAL_FILE, crash_detector::FILE].into_iter().try_for_each(|name| {
            let line = first_line(folder, name).map(|(line, _)| line).unwrap_or_default();
            NewerFormat::refuse_json(folder.path().join(name), &line, VERSION)
        })
    }

    /// It must come after `refuse_newer`, and before anything is written to `device`.
    pub fn find(folder: &VolumeFolder, device: &DeviceFile, size: Size) -> Option<Self> {
        let (volume, (line, reader)) = (blocks_of(&(0..size.0)), first_line(folder, FILE)?);
        let Ok(record) = serde_json::from_slice::<Record>(&line) else {
            tracing::warn!("the record of a mirror is damaged, so the mirror is forgotten");
            return None;
        };
        let (mut reader, mut sum) =
            (Crc32cReader::new_with_seed(reader, crc32c::crc32c(&line)), [0; 4]);
        let blocks = BlockSet::read_from(&mut reader, volume).ok();
        let expected = reader.crc32c().to_le_bytes();
        let blocks = blocks.filter(|_| reader.read_exact(&mut sum).is_ok() && sum == expected);
        if record.phase.is_over() {
            return blocks.map(|blocks| Self { record, blocks, doubt: None });
        }
        let left = record.stamp.clone().map(|stamp| (stamp, BlockSet::default()));
        let known = match (
            blocks,
            left.or_else(|| crash_detector::crash_report(folder, record.session, volume)),
        ) {
            (None, _) => Err("its record is damaged"),
            (_, None) => Err("a crash left no record of the last writes"),
            (Some(mut blocks), Some((stamp, touched))) => match stamp.compare(&Stamp::of(device)) {
                Likeness::Same => {
                    touched.runs().for_each(|run| _ = blocks.insert(run));
                    Ok(blocks)
                }
                Likeness::Different => Err("the source has been written without it"),
                Likeness::Unknown => Err("the source may have been written without it"),
            },
        };
        let doubt = known.as_ref().err().copied();
        Some(Self { record, blocks: known.unwrap_or_else(|_| volume.into()), doubt })
    }
}
