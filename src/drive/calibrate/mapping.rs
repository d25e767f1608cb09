//! Maps many regions at once, so that each one's reads push the others' out of the drive's cache.
//!
//! The search of a region is a future that is suspended at every read. Nothing here is concurrent.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Waker};

use super::Refusal;
use super::boundaries::Precedents;
use super::reader::Reader;
use super::region::{Region, map_region};
use super::sampler::{AngleSampler, Mailbox, Unreadable};
use super::spindle::Spindle;
use crate::drive::geometry::{Layout, TrackRun};
use crate::units::{DeviceOffset, Extent, Size, Turns};

/// Every region costs about a hundred reads to get started in.
const REGION_LIMITS: (Size, Size) = (Size::mib(24), Size::gib(8));
/// A sector that the cache answers this often is given up.
const HIT_LIMIT: u32 = 40;
/// Later passes go over what the one before left out.
const PASSES: usize = 2;

/// What the searches of all regions share.
#[derive(Default)]
pub struct Findings {
    pub tolerance: Cell<Turns>,
    pub precedents: RefCell<Precedents>,
    runs: RefCell<Vec<TrackRun>>,
    mapped: Cell<Size>,
}

impl Findings {
    pub fn add(&self, run: TrackRun) {
        self.mapped.set(self.mapped.get() + (run.end() - run.start));
        self.runs.borrow_mut().push(run);
    }

    /// Neighbouring regions may both have mapped a track. The first is believed.
    fn layout(&self) -> Layout {
        let mut runs = self.runs.borrow_mut();
        runs.sort_by_key(|run| run.start);
        let mut end = DeviceOffset(0);
        runs.retain_mut(|run| {
            let shared = (end.max(run.start) - run.start).0.div_ceil(run.track_size.0);
            if shared >= u64::from(run.tracks) {
                return false;
            }
            *run = run.part(shared as u32..run.tracks);
            end = run.end();
            true
        });
        Layout::try_from(runs.clone()).expect("the runs are in order and apart")
    }
}

struct Search<'a> {
    future: Pin<Box<dyn Future<Output = ()> + 'a>>,
    mailbox: Rc<Mailbox>,
    hits: u32,
    /// Whether the cache has answered a hopeful try for the wanted sector.
    tried: bool,
}

impl Search<'_> {
    /// Runs it up to its next read. Returns whether there is one.
    fn advance(&mut self) -> bool {
        self.future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
    }
}

/// Adds to `known` until the drive is mapped or `go_on`, which is told the bytes mapped, says no.
pub fn map_tracks(
    reader: &mut Reader,
    spindle: &mut Spindle,
    known: Vec<TrackRun>,
    go_on: &mut dyn FnMut(&Reader, Size) -> bool,
) -> Result<Layout, Refusal> {
    let findings = Findings::default();
    known.into_iter().for_each(|run| findings.add(run));
    let width = (reader.cache.turnover() + 6).max(12);
    for _ in 0..PASSES {
        let mut waiting = regions(&findings.layout(), reader, width);
        let mut searches: Vec<Search> = Vec::new();
        let mut arm = DeviceOffset(0);
        while go_on(reader, findings.mapped.get()) {
            findings.tolerance.set(spindle.tolerance());
            while searches.len() < width
                && let Some(region) = waiting.pop_front()
            {
                let mailbox = Rc::new(Mailbox::default());
                let sampler = AngleSampler::new(reader.shape, Rc::clone(&mailbox), &findings);
                let future = Box::pin(map_region(sampler, region));
                let mut search = Search { future, mailbox, hits: 0, tried: false };
                if search.advance() {
                    searches.push(search);
                }
            }
            if searches.is_empty() {
                break;
            }
            spindle.keep_up(reader, searches.iter().map(|search| search.mailbox.wanted()))?;
            serve_one(reader, spindle, &mut searches, &mut arm)?;
        }
    }
    Ok(findings.layout())
}

/// Serves the nearest search below `arm`: going downward keeps clear of the look-ahead.
fn serve_one(
    reader: &mut Reader,
    spindle: &Spindle,
    searches: &mut Vec<Search>,
    arm: &mut DeviceOffset,
) -> Result<(), Refusal> {
    let mut wanted: Vec<_> =
        searches.iter().map(|search| search.mailbox.wanted()).zip(0..).collect();
    wanted.sort_by_key(|(offset, _)| arm.0.wrapping_sub(offset.0 + 1));
    let clear = wanted.iter().find(|(offset, _)| !reader.may_be_cached(*offset));
    // With few searches left, a try that the cache may answer is better than a useless read.
    let worth_a_try = |(offset, index): &&(DeviceOffset, usize)| {
        !searches[*index].tried && !reader.is_surely_cached(*offset)
    };
    let Some(&(offset, index)) = clear.or_else(|| wanted.iter().find(worth_a_try)) else {
        return reader.displace();
    };
    *arm = offset;
    let search = &mut searches[index];
    let answer = match reader.sector(offset)? {
        Some(timing) if !reader.cache.answered(timing) => Ok(spindle.phase.angle_at(timing.done)),
        Some(_) if clear.is_none() => {
            search.tried = true;
            return Ok(());
        }
        Some(_) if search.hits < HIT_LIMIT => {
            // The cache remembers more than it seemed to, or the hit has made the entry new again.
            search.hits += 1;
            return (0..search.hits * 2).try_for_each(|_| reader.displace());
        }
        _ => Err(Unreadable(offset)),
    };
    search.tried = false;
    search.hits = 0;
    search.mailbox.answer(answer);
    if !search.advance() {
        searches.swap_remove(index);
    }
    Ok(())
}

/// Cuts what `layout` leaves out into regions, at least `width` of them if it is large enough.
fn regions(layout: &Layout, reader: &Reader, width: usize) -> VecDeque<Region> {
    let unmapped = reader.shape.size - layout.mapped();
    let size = (unmapped * (1.0 / width as f64)).clamp(REGION_LIMITS.0, REGION_LIMITS.1);
    let starts = [DeviceOffset(0)].into_iter().chain(layout.runs().iter().map(TrackRun::end));
    let ends = layout.runs().iter().map(|run| run.start).chain([reader.shape.whole().end()]);
    let mut regions = VecDeque::new();
    for hole in starts.zip(ends).map(|(start, end)| Extent::between(start, end)) {
        let count = (hole.len / size - 0.01).ceil().max(f64::from(u8::from(hole.len.0 > 0))) as u64;
        let edge = |index: u64| match index == count {
            true => hole.end(),
            false => reader.align(hole.start + Size(hole.len.0 / count * index)),
        };
        regions.extend((0..count).map(|index| Region {
            extent: Extent::between(edge(index), edge(index + 1)),
            starts_a_track: index == 0,
            limit: hole.end(),
        }));
    }
    regions
}
