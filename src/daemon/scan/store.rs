//! Keeps the scan's record and list in the state folder. docs/scan.md gives the layout.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};

use serde::{Deserialize, Serialize};

use super::ledger::Record;
use crate::daemon::state::{NewerFormat, VolumeFolder};
use crate::scan::listing::Entry;
use crate::scan::messages::{receive, send};
use crate::text::Name;

const FILE: &str = "scan.jsonl";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    #[serde(default)]
    entries: usize,
}

pub type Stored = (Record, Vec<(Name, Entry)>);

/// None if it is damaged. A new pass then finds again what it listed.
pub fn load(folder: &VolumeFolder) -> Result<Option<Stored>, NewerFormat> {
    let mut lines = match File::open(folder.file(FILE)) {
        Ok(file) => BufReader::new(file),
        Err(error) => return Ok((error.kind() == io::ErrorKind::NotFound).then(Stored::default)),
    };
    match receive(&mut lines) {
        Ok(Header { version, .. }) if version > VERSION => {
            Err(NewerFormat { path: folder.path().join(FILE), version })
        }
        Ok(Header { entries, .. }) => {
            let record = receive(&mut lines).ok();
            Ok(record.zip((0..entries).map(|_| receive(&mut lines).ok()).collect()))
        }
        Err(_) => Ok(None),
    }
}

pub fn save(folder: &VolumeFolder, (record, entries): &Stored) -> io::Result<()> {
    let write = |file: &mut File| {
        let mut lines = BufWriter::new(file);
        send(&mut lines, &Header { version: VERSION, entries: entries.len() })?;
        send(&mut lines, record)?;
        entries.iter().try_for_each(|entry| send(&mut lines, entry))?;
        lines.flush()
    };
    folder.replace(FILE, write).map(drop)
}
