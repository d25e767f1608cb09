//! A DiskSim validation trace: one request at a time, with the time that the drive took over it.

use anyhow::{Result, bail, ensure};
use lullfs::drive::Kind;
use lullfs::units::{DeviceOffset, Extent, Size, Span, Time};

use crate::trace::lines::Lines;

pub const SECTOR: Size = Size(512);
/// A read further than this many blocks from the request before it is random.
pub const FAR: u64 = 5000;
const MOST_REQUESTS: usize = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub kind: Kind,
    pub block: u64,
    pub blocks: u64,
    pub sent: Time,
    pub done: Time,
    pub is_random_read: bool,
}

impl Request {
    pub fn extent(&self) -> Extent {
        Extent::new(DeviceOffset(self.block * SECTOR.0), Size(self.blocks * SECTOR.0))
    }
}

/// The idle time on a line comes before that line's request.
pub fn read(mut lines: Lines, drive_blocks: u64) -> Result<Vec<Request>> {
    let mut requests: Vec<Request> = Vec::new();
    while let Some(line) = lines.next()? {
        let fields: Vec<_> = line.text.split_whitespace().collect();
        let [kind, _, block, blocks, service, idle] = fields[..] else {
            bail!(line.refuse("expected R or W, a word, block, count, service and idle time"));
        };
        let kind = match kind {
            "R" | "r" => Kind::Read,
            "W" | "w" => Kind::Write,
            _ => bail!(line.refuse("a request begins with R or W")),
        };
        let (Ok(block), Ok(blocks @ 1..=65_536)) = (block.parse::<u64>(), blocks.parse::<u64>())
        else {
            bail!(line.refuse("expected a block number and a count from 1 to 65536"));
        };
        let beyond = format!("the model's drive has only {drive_blocks} blocks");
        ensure!(block.saturating_add(blocks) <= drive_blocks, line.refuse(beyond));
        let (Ok(service @ 0.0..1e9), Ok(idle @ 0.0..1e9)) =
            (service.parse::<f64>(), idle.parse::<f64>())
        else {
            bail!(line.refuse("times are microseconds, from 0 to 1e9"));
        };
        ensure!(
            requests.len() < MOST_REQUESTS,
            line.refuse(format!("over {MOST_REQUESTS} requests"))
        );
        let before = requests.last();
        let sent = before.map_or(Time(0), |before| before.done) + Span::from_millis_f64(idle / 1e3);
        let is_far = before.is_some_and(|before| before.block.abs_diff(block) > FAR);
        let (done, is_random_read) =
            (sent + Span::from_millis_f64(service / 1e3), is_far && kind == Kind::Read);
        requests.push(Request { kind, block, blocks, sent, done, is_random_read });
    }
    Ok(requests)
}
