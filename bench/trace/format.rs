//! The formats, and how a trace's first lines tell them apart.

use anyhow::{Result, anyhow, bail};
use clap::ValueEnum;

use super::Entry;
use super::blkparse::Blkparse;
use super::columns::{self, Columns};
use super::fio::Fio;
use super::lines::{Line, Lines};

/// How many lines of title may stand above a header.
const MOST_TITLES: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// The default output of blkparse.
    Blkparse,
    /// fio's iolog, version 2 or 3.
    Fio,
    /// MSR Cambridge: Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime.
    Msr,
    /// Storage Performance Council: ASU,LBA,Size,Opcode,Timestamp.
    Spc,
    /// MQSim: nanoseconds, device, sector, sectors, and 1 for a read or 0 for a write.
    Mqsim,
    /// Columns named by a header, such as time_us,op,lbn,bytes.
    Csv,
}

impl std::fmt::Display for Format {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(self.to_possible_value().expect("no format is hidden").get_name())
    }
}

pub enum Parser {
    Blkparse(Blkparse),
    Fio(Fio),
    Columns(Columns),
}

impl Parser {
    /// Leaves `lines` at the first one that the parser must see.
    pub fn detect(lines: &mut Lines, format: Option<Format>) -> Result<Self> {
        let mut first: Option<Line> = None;
        for _ in 0..=MOST_TITLES {
            let Some(line) = lines.next()? else { break };
            if line.text.trim_matches('"').starts_with("sep=") {
                continue;
            }
            if let Some(columns) = Columns::from_header(&line.text, format) {
                return columns.map(Self::Columns).map_err(|error| line.refuse(error));
            }
            if let Some(mut parser) = Self::recognise(&line.text, format) {
                // With no header between them, what came first may be a damaged request.
                match first {
                    Some(first) if !columns::is_heading(&first.text) => {
                        let cause = parser.entry(&first.text).err();
                        let cause = cause.unwrap_or_else(|| anyhow!("not the start of a trace"));
                        return Err(first.refuse(cause));
                    }
                    _ => lines.put_back(line),
                }
                return Ok(parser);
            }
            if first.as_ref().is_none_or(|first| columns::is_heading(&first.text)) {
                first = Some(line);
            }
        }
        let Some(first) = first else { bail!("there is no read or write in it") };
        let Some(format) = format else {
            return Err(first.refuse(
                "not blkparse text, a fio iolog, an MSR Cambridge, SPC or MQSim trace, \
                 or a header such as time_us,op,lbn,bytes",
            ));
        };
        Err(first.refuse(format!("not the start of a {format} trace; try without --format")))
    }

    fn recognise(line: &str, format: Option<Format>) -> Option<Self> {
        let blkparse = || Blkparse::recognises(line).then(|| Self::Blkparse(Blkparse::default()));
        let fio = || Fio::recognise(line).map(Self::Fio);
        let columns = || Columns::recognise(line, format).map(Self::Columns);
        match format {
            None => blkparse().or_else(fio).or_else(columns),
            Some(Format::Blkparse) => blkparse(),
            Some(Format::Fio) => fio(),
            Some(_) => columns(),
        }
    }

    pub fn format(&self) -> Format {
        match self {
            Self::Blkparse(_) => Format::Blkparse,
            Self::Fio(_) => Format::Fio,
            Self::Columns(columns) => columns.format(),
        }
    }

    pub(super) fn entry(&mut self, line: &str) -> Result<Entry> {
        match self {
            Self::Blkparse(parser) => parser.entry(line),
            Self::Fio(parser) => parser.entry(line),
            Self::Columns(parser) => parser.entry(line),
        }
    }
}
