//! Keeps the scan's record and list in the state folder. docs/scan.md gives the layout.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use serde::{Deserialize, Serialize};

use super::listing::Entry;
use super::state::Record;
use crate::host::lines;
use crate::host::state_file::{self, NewerFormat};
use crate::host::state_folder::VolumeFolder;
use crate::text::Name;

const FILE: &str = "scan.jsonl";
const VERSION: u32 = 1;
const LINE_LIMIT: u64 = 4 << 20;

#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    #[serde(default)]
    entries: usize,
}

pub type Stored = (Record, Vec<(Name, Entry)>);

/// None if it is damaged. A new pass then finds again what it listed.
pub fn load(folder: &VolumeFolder) -> Result<Option<Stored>, NewerFormat> {
    let (head, mut rest) = match state_file::read_head(&folder.file(FILE)) {
        Ok(found) => found,
        Err(error) => return Ok((error.kind() == io::ErrorKind::NotFound).then(Stored::default)),
    };
    NewerFormat::refuse_json(folder.path().join(FILE), &head, VERSION)?;
    let Ok(Header { entries, .. }) = serde_json::from_slice(&head) else { return Ok(None) };
    let record = lines::read(&mut rest, LINE_LIMIT).ok();
    Ok(record.zip((0..entries).map(|_| lines::read(&mut rest, LINE_LIMIT).ok()).collect()))
}

pub fn save(folder: &VolumeFolder, (record, entries): &Stored) -> io::Result<()> {
    let write = |file: &mut File| {
        let mut file = BufWriter::new(file);
        lines::write(&mut file, &Header { version: VERSION, entries: entries.len() })?;
        lines::write(&mut file, record)?;
        entries.iter().try_for_each(|entry| lines::write(&mut file, entry))?;
        file.flush()
    };
    state_file::replace(&folder.file(FILE), write).map(drop)
}
