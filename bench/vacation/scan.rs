//! The paper's experiment on the simulated disk: a scan of whole tracks beside Poisson reads, one
//! command at a time. No part of lullfs's scheduler runs.

use std::collections::BTreeSet;

use lullfs::drive::geometry::{Cylinders, SeekCurve};
use lullfs::drive::{Command, CommandId, DeviceShape, Operation};
use lullfs::sim::{DiskSpec, Firmware, Media, Noise, QueueOrder, SimDisk, Zoning, load};
use lullfs::units::{BLOCK, DeviceOffset, Extent, Size, Span, Time, Turns};

use super::closed_form::{HEAD_SWITCH, SEEK_BASE, SEEK_SLOPE, TRACKS, TRANSFER, TURN};

const SURFACES: u32 = 3;
/// The size at which a 4 KiB read takes the paper's transfer time.
const TRACK: Size = Size(BLOCK.0 * (TURN / TRANSFER + 0.5) as u64);
/// The outermost half percent of the disk.
const EDGE_TRACKS: u32 = TRACKS / 200;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Algorithm {
    /// The first track that is left.
    Ordered,
    /// As `Ordered`, but going round the outermost tracks, so that its radius stays near zero.
    OrderedAtEdge,
    /// The track nearest to the head.
    Greedy,
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Model {
    /// A track is read only when no request waits.
    Vacationing,
    /// The read of a track queues like any request, and joins the queue again when it is done.
    Permanent,
}

pub struct Scan {
    pub requests: u64,
    pub total_response: Span,
    pub duration: Span,
    /// In cylinders, to each track in turn.
    pub seeks: Vec<u32>,
}

/// The Quantum Atlas 10K II of the basic model: one zone, no cache, and no time on the bus.
fn atlas_10k_ii() -> DiskSpec {
    let shape = DeviceShape { size: Size(TRACK.0 * u64::from(TRACKS)), sector: Size(512) };
    let skew = Turns(HEAD_SWITCH / TURN);
    let zoning = Zoning {
        surfaces: SURFACES,
        zones: 1,
        outer_track: TRACK,
        inner_track: TRACK,
        taper: 1.0,
        track_skew: skew,
        cylinder_skew: skew,
    };
    let stroke = f64::from(TRACKS / SURFACES);
    let line = |distance: f64| SEEK_BASE + SEEK_SLOPE * distance / stroke;
    // As in the closed forms, the next cylinder costs a head switch, and any other the line.
    let points = [(1.0, HEAD_SWITCH), (2.0, line(2.0)), (stroke, line(stroke))];
    let points = points.map(|(distance, time)| (Cylinders(distance), Span::from_millis_f64(time)));
    DiskSpec {
        shape,
        period: Span::from_millis_f64(TURN),
        layout: zoning.layout(shape),
        seek: SeekCurve::try_from(points.to_vec()).expect("the distances rise"),
        write_settle: Span::ZERO,
        overhead: Span::ZERO,
        bus_per_mib: Span::ZERO,
        look_ahead: Size::ZERO,
        cache_segments: 0,
        write_cache: Size::ZERO,
        firmware: Firmware::default(),
        zero_latency: true,
        queue: QueueOrder::Arrival,
        noise: Noise::default(),
    }
}

/// One whole pass.
pub fn run(algorithm: Algorithm, model: Model, per_second: f64, seed: u64) -> Scan {
    let mut disk = SimDisk::new(atlas_10k_ii(), Media::Blank, seed);
    let mut accesses = load::uniform(disk.spec.shape.size, BLOCK, 0.0, seed);
    let mut pauses = load::poisson(per_second, seed);
    let mut next_pause = || pauses.next().expect("the pauses do not end");
    let mut left: BTreeSet<u32> = (0..TRACKS).collect();
    let (mut now, mut last_track_done, mut arrival) = (Time(0), Time(0), Time(0) + next_pause());
    let (mut requests, mut total_response, mut seeks, mut head) = (0, Span::ZERO, Vec::new(), 0);
    while let Some(&first) = left.first() {
        let goes_first = match model {
            Model::Vacationing => arrival <= now,
            Model::Permanent => arrival <= last_track_done,
        };
        if goes_first {
            let start = DeviceOffset(accesses.next().expect("the reads do not end").offset.0);
            now = read(&mut disk, now, Extent::new(start, BLOCK));
            head = (start.0 / TRACK.0) as u32;
            requests += 1;
            total_response += now - arrival;
            arrival += next_pause();
            continue;
        }
        let distance = |track: u32| (track / SURFACES).abs_diff(head / SURFACES);
        let neighbours =
            left.range(head..).next().into_iter().chain(left.range(..head).next_back());
        let track = match algorithm {
            Algorithm::Ordered | Algorithm::OrderedAtEdge => first,
            Algorithm::Greedy => {
                neighbours.copied().min_by_key(|near| distance(*near)).unwrap_or(first)
            }
        };
        left.remove(&track);
        let track = if algorithm == Algorithm::OrderedAtEdge { track % EDGE_TRACKS } else { track };
        seeks.push(distance(track));
        now = read(&mut disk, now, Extent::new(DeviceOffset(u64::from(track) * TRACK.0), TRACK));
        (head, last_track_done) = (track, now);
    }
    Scan { requests, total_response, duration: now - Time(0), seeks }
}

/// Returns when the read completes.
fn read(disk: &mut SimDisk, now: Time, extent: Extent) -> Time {
    disk.submit(now, Command { id: CommandId(0), operation: Operation::Read(extent) });
    loop {
        let now = disk.next_event().expect("a command is outstanding");
        if let Some(completion) = disk.poll_completion(now) {
            completion.outcome.expect("the disk has no faults");
            return now;
        }
    }
}
