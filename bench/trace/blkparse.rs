//! blkparse's default output: `8,0 3 1 0.000000000 697 Q WS 223490 + 8 [kjournald]`.

use anyhow::{Result, bail, ensure};
use lullfs::units::Span;

use super::Entry;
use super::lines::excerpt;
use super::number::{self, SECTOR, is_whole};

/// How the lines around the events start: blkparse's summary, and blktrace's own.
const REMARKS: [&str; 21] = [
    "Input file ",
    "CPU",
    "Total (",
    "Total:",
    "Reads Queued:",
    "Read Dispatches:",
    "Reads Requeued:",
    "Reads Completed:",
    "Read Merges:",
    "Read depth:",
    "PC Read",
    "IO unplugs:",
    "Throughput (",
    "Events (",
    "Skips:",
    "Trace started at ",
    "Allocation wait:",
    "Dispatch wait:",
    "Completion wait:",
    "Discards ",
    "=== ",
];

/// One request passes through all of these, so only the earliest that the trace has is counted.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Queued,
    Issued,
    Completed,
}

#[derive(Default)]
pub struct Blkparse {
    counted: Option<Stage>,
}

impl Blkparse {
    pub fn recognises(line: &str) -> bool {
        let words: Vec<&str> = line.split_whitespace().collect();
        let is_event = matches!(words[..], [device, cpu, _, _, _, _, ..]
            if is_device(device) && is_whole(cpu));
        is_event || line.starts_with("Input file ") || line.starts_with("=== ")
    }

    pub(super) fn entry(&mut self, line: &str) -> Result<Entry> {
        let words: Vec<&str> = line.split_whitespace().collect();
        if !words.first().is_some_and(|word| is_device(word)) {
            // With -s, each program's part of the summary starts as `fio (4711)`.
            let names_program = line.strip_suffix(')').and_then(|line| line.rsplit_once(" ("));
            let names_program =
                names_program.is_some_and(|(_, pid)| is_whole(pid.trim_end_matches(", ...")));
            let is_remark = REMARKS.iter().any(|start| line.starts_with(start));
            ensure!(is_remark || names_program, "not a blkparse event or a part of its summary");
            return Ok(Entry::Nothing);
        }
        let [device, _cpu, _sequence, time, _pid, action, kind, ref rest @ ..] = words[..] else {
            bail!("the event is cut short");
        };
        let nanos = number::time(time, Span::secs(1))?;
        let stage = match action {
            "Q" => Stage::Queued,
            "D" => Stage::Issued,
            "C" => Stage::Completed,
            "A" | "B" | "F" | "G" | "I" | "M" | "P" | "R" | "S" | "T" | "U" | "UT" | "X" | "m" => {
                return Ok(Entry::Nothing);
            }
            _ => bail!("the action {} is none of blkparse's", excerpt(action)),
        };
        let entry = transfer(nanos, device, kind, rest)?;
        Ok(match (entry, self.counted) {
            (_, Some(counted)) if stage > counted => Entry::Nothing,
            (Entry::Request(record), counted) if counted != Some(stage) => {
                self.counted = Some(stage);
                Entry::Supersede(record)
            }
            (Entry::NoData, None) if stage != Stage::Queued => Entry::Nothing,
            (entry, _) => entry,
        })
    }
}

fn is_device(word: &str) -> bool {
    word.split_once(',').is_some_and(|(major, minor)| is_whole(major) && is_whole(minor))
}

/// `kind` is the RWBS field: R, W, D for a discard or N, among letters that are only flags.
fn transfer(nanos: i128, device: &str, kind: &str, rest: &[&str]) -> Result<Entry> {
    ensure!(
        kind.chars().all(|letter| "RWDNFASMEBUZP".contains(letter)),
        "the kind of request {} is none of blkparse's",
        excerpt(kind)
    );
    match rest {
        [sector, "+", sectors, ..] => {
            let offset = number::size(sector, SECTOR, "sector")?;
            let len = number::size(sectors, SECTOR, "length")?;
            if kind.contains('D') || !kind.contains(['R', 'W']) {
                return Ok(Entry::NoData);
            }
            Ok(Entry::transfer(nanos, device, kind.contains('W'), offset, len))
        }
        // A flush has no length, and a command that is passed through shows its bytes in brackets.
        [note, ..] if note.starts_with(['[', '(']) => Ok(Entry::NoData),
        [count, note, ..] if is_whole(count) && note.starts_with(['[', '(']) => Ok(Entry::NoData),
        _ => bail!("the event lacks its `sector + length`"),
    }
}
