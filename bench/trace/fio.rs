//! fio's iolog: `FILE ACTION [OFFSET LENGTH]`, which version 3 starts with the microsecond.

use anyhow::{Result, bail, ensure};
use lullfs::units::{Size, Span};

use super::Entry;
use super::number::{self, is_whole};

const FILE_ACTIONS: [&str; 4] = ["add", "open", "close", "unlink"];
const NO_DATA: [&str; 4] = ["sync", "datasync", "sync_file_range", "trim"];

pub struct Fio {
    timestamps: bool,
    /// fio appends to a log that exists, with a new header and a clock that starts again.
    run_start: i128,
    latest: i128,
}

impl Fio {
    /// Knows a log by its header or, if that was cut off, by an action.
    pub fn recognise(line: &str) -> Option<Self> {
        let words: Vec<&str> = line.split_whitespace().collect();
        let timestamps = match words[..] {
            ["fio", "version", ..] => false,
            [first, .., "add" | "open"] => is_whole(first) && words.len() > 2,
            [first, .., "read" | "write", offset, len]
                if is_whole(offset) && is_whole(len) && !is_whole(words[words.len() - 4]) =>
            {
                is_whole(first)
            }
            _ => return None,
        };
        Some(Self { timestamps, run_start: 0, latest: 0 })
    }

    pub(super) fn entry(&mut self, line: &str) -> Result<Entry> {
        let words: Vec<&str> = line.split_whitespace().collect();
        if let ["fio", "version", version, "iolog"] = words[..] {
            ensure!(matches!(version, "2" | "3"), "only versions 2 and 3 of the iolog are known");
            (self.timestamps, self.run_start) = (version == "3", self.latest);
            return Ok(Entry::Nothing);
        }
        let (nanos, words) = match words.split_first() {
            Some((time, rest)) if self.timestamps => {
                (self.run_start + number::time(time, Span::micros(1))?, rest)
            }
            _ => (self.latest, &words[..]),
        };
        self.latest = self.latest.max(nanos);
        // A file's name may hold spaces, so the fields are counted from the right.
        let (file, action, offset, len) = match words {
            [_, .., action] if FILE_ACTIONS.contains(action) => return Ok(Entry::Nothing),
            [_, .., action] if NO_DATA.contains(action) => return Ok(Entry::NoData),
            [file @ .., "wait", pause] => (file, "wait", *pause, "0"),
            [file @ .., action, offset, len] if !file.is_empty() => (file, *action, *offset, *len),
            _ => bail!("expected a file, an action, an offset and a length"),
        };
        if action == "wait" {
            ensure!(!self.timestamps, "version 3 of the iolog has no wait");
            self.latest += number::time(offset, Span::micros(1))?;
            return Ok(Entry::Nothing);
        }
        ensure!(
            matches!(action, "read" | "write") || NO_DATA.contains(&action),
            "expected read, write, trim, sync, datasync or wait, then an offset and a length"
        );
        let offset = number::size(offset, Size(1), "offset")?;
        let len = number::size(len, Size(1), "length")?;
        if NO_DATA.contains(&action) {
            return Ok(Entry::NoData);
        }
        Ok(Entry::transfer(nanos, &file.join(" "), action == "write", offset, len))
    }
}
