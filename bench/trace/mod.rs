//! Recorded block workloads, read from the text formats in which they are published.

mod blkparse;
mod columns;
mod fio;
mod fit;
mod format;
pub mod lines;
mod number;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use lullfs::sim::load::Access;
use lullfs::text::{cause, shown};
use lullfs::units::{Size, Span, Time, VolumeOffset};

pub use format::Format;
use format::Parser;
use lines::Lines;

/// Reading stops here, which holds the memory to about 600 MB.
const MOST_REQUESTS: usize = 10_000_000;
const MOST_DEVICES: usize = 65_536;
const LONGEST_REQUEST: Size = Size::gib(1);
/// 256 TiB, so that `MOST_DEVICES` laid end to end nearly always have 64-bit addresses.
const LAST_ADDRESS: Size = Size(1 << 48);
const LONGEST_TRACE: Span = Span::secs(366 * 86_400);

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "trace_options")]
pub struct Options {
    /// The trace's format [default: detected].
    #[arg(long)]
    pub format: Option<Format>,
    /// Which device of the trace to take, or `all` to lay them end to end [default: the busiest].
    #[arg(long)]
    pub device: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Trace {
    /// Sorted by time, from `Time(0)`. There is at least one.
    pub requests: Vec<(Time, Access)>,
    pub format: Format,
    pub device: String,
    /// What was left out or changed, for the user to read.
    pub notes: Vec<String>,
}

impl Trace {
    /// From the first arrival to the last.
    pub fn duration(&self) -> Span {
        self.requests.last().map_or(Span::ZERO, |(time, _)| *time - Time(0))
    }

    /// The size of the smallest disk that holds every request.
    pub fn reach(&self) -> Size {
        let ends = self.requests.iter().map(|(_, access)| Size(access.offset.0) + access.len);
        ends.max().unwrap_or_default()
    }
}

/// What a line of a trace says.
#[derive(Debug, PartialEq)]
enum Entry {
    Request(Record),
    /// A flush, a discard or another command that moves no data.
    NoData,
    /// The requests so far were seen at a later stage than those to come, so they would count twice.
    Supersede(Record),
    Nothing,
}

#[derive(Debug, PartialEq)]
struct Record {
    /// From the trace's own epoch, which may be the year 1601.
    nanos: i128,
    device: String,
    access: Access,
}

/// Reads the trace at `path`, or standard input for `-`.
pub fn read(path: &Path, options: &Options) -> Result<Trace> {
    if path == Path::new("-") {
        return parse(std::io::stdin(), options).context("standard input");
    }
    let file = std::fs::File::open(path).map_err(|error| anyhow!(cause(error)));
    file.and_then(|file| parse(file, options)).with_context(|| shown(path))
}

fn parse(source: impl Read + 'static, options: &Options) -> Result<Trace> {
    let mut lines = Lines::open(source)?;
    let mut parser = Parser::detect(&mut lines, options.format)?;
    let (mut collected, mut notes, mut no_data) = (Collected::default(), Vec::new(), 0u64);
    while let Some(line) = lines.next()? {
        if collected.requests.len() == MOST_REQUESTS {
            notes.push(format!(
                "Only the first {MOST_REQUESTS} requests were read, up to line {}.",
                line.number - 1
            ));
            break;
        }
        let taken = parser.entry(&line.text).and_then(|entry| match entry {
            Entry::Request(record) => collected.add(record),
            Entry::Supersede(record) => {
                collected = Collected::default();
                collected.add(record)
            }
            Entry::NoData => {
                no_data += 1;
                Ok(())
            }
            Entry::Nothing => Ok(()),
        });
        taken.map_err(|error| line.refuse(error))?;
    }
    if no_data > 0 {
        notes.push(format!("Flushes, discards and empty requests left out: {no_data}."));
    }
    collected.into_trace(parser.format(), options.device.as_deref(), notes)
}

#[derive(Default)]
struct Collected {
    /// Each with the index of its device, and timed from the first line.
    requests: Vec<(Time, usize, Access)>,
    devices: Vec<Device>,
    index: HashMap<String, usize>,
    epoch: Option<i128>,
}

struct Device {
    name: String,
    requests: usize,
    size: Size,
}

impl Collected {
    fn add(&mut self, Record { nanos, device, access }: Record) -> Result<()> {
        ensure!(access.len <= LONGEST_REQUEST, "the request is longer than the limit of 1 GiB");
        ensure!(access.offset.0 < LAST_ADDRESS.0, "the address is past the limit of 256 TiB");
        let since = nanos - *self.epoch.get_or_insert(nanos);
        ensure!(
            since.abs() <= LONGEST_TRACE.0.into(),
            "the time is more than the limit of a year away from the first request's"
        );
        let index = *self.index.entry(device).or_insert_with_key(|name| {
            self.devices.push(Device { name: name.clone(), requests: 0, size: Size::ZERO });
            self.devices.len() - 1
        });
        ensure!(index < MOST_DEVICES, "the trace names more than {MOST_DEVICES} devices");
        let device = &mut self.devices[index];
        device.requests += 1;
        device.size = device.size.max(Size(access.offset.0) + access.len);
        self.requests.push((Time(since as i64), index, access));
        Ok(())
    }

    fn into_trace(
        self,
        format: Format,
        wanted: Option<&str>,
        mut notes: Vec<String>,
    ) -> Result<Trace> {
        ensure!(!self.requests.is_empty(), "there is no read or write in this {format} trace");
        let chosen = self.choose(format, wanted)?;
        let mut starts = vec![None; self.devices.len()];
        let mut end = Size::ZERO;
        for (index, device) in self.devices.iter().enumerate() {
            if chosen.is_none_or(|chosen| chosen == index) {
                starts[index] = Some(end);
                end += Size(device.size.0.next_multiple_of(Size::mib(1).0));
                ensure!(end <= LAST_ADDRESS * 2.0, "the devices are too large; pick a --device");
            }
        }
        if chosen.is_some() && self.devices.len() > 1 {
            notes.push(format!("The trace has {}; --device picks one, or all.", self.listing()));
        }
        let device = chosen.map_or("all".to_owned(), |index| self.devices[index].name.clone());
        let placed = self.requests.into_iter().filter_map(|(time, index, access)| {
            Some((time, Access { offset: access.offset + starts[index]?, ..access }))
        });
        let mut requests: Vec<_> = placed.collect();
        let early = requests.windows(2).filter(|pair| pair[1].0 < pair[0].0).count();
        if early > 0 {
            notes.push(format!("Requests out of order, now sorted by time: {early}."));
            requests.sort_by_key(|(time, _)| *time);
        }
        let first = requests[0].0 - Time(0);
        requests.iter_mut().for_each(|(time, _)| *time = *time - first);
        Ok(Trace { requests, format, device, notes })
    }

    /// The index of the device to take, or `None` for all of them.
    fn choose(&self, format: Format, wanted: Option<&str>) -> Result<Option<usize>> {
        let Some(wanted) = wanted else {
            // The ordinary files of a fio job share a disk.
            let is_file = |device: &Device| !device.name.starts_with("/dev/");
            let share = format == Format::Fio && self.devices.iter().all(is_file);
            return Ok((!share || self.devices.len() == 1).then(|| self.by_traffic()[0]));
        };
        match self.index.get(wanted) {
            Some(index) => Ok(Some(*index)),
            None if wanted == "all" => Ok(None),
            None => bail!("there is no device {}; the trace has {}", shown(wanted), self.listing()),
        }
    }

    fn by_traffic(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.devices.len()).collect();
        order.sort_by_key(|index| std::cmp::Reverse(self.devices[*index].requests));
        order
    }

    fn listing(&self) -> String {
        const LISTED: usize = 8;
        let describe = |index: usize| {
            let device = &self.devices[index];
            format!("device {} with {} requests", shown(&device.name), device.requests)
        };
        let mut parts: Vec<_> = self.by_traffic().into_iter().take(LISTED).map(describe).collect();
        if self.devices.len() > LISTED {
            parts.push(format!("and {} more", self.devices.len() - LISTED));
        }
        parts.join(", ")
    }
}

impl Entry {
    fn transfer(nanos: i128, device: &str, writes: bool, offset: Size, len: Size) -> Self {
        if len == Size::ZERO {
            return Self::NoData;
        }
        let access = Access { writes, offset: VolumeOffset(offset.0), len };
        Self::Request(Record { nanos, device: device.to_owned(), access })
    }
}
