//! Maps many regions at once, so that each one's reads push the others' out of the drive's cache.
//!
//! The search of a region is a future that is suspended at every read. Nothing here is concurrent.

use std::collections::VecDeque;
use std::pin::Pin;

use super::Refusal;
use super::findings::Findings;
use super::line::{Shared, resume};
use super::reader::Reader;
use super::region::{Region, map_region};
use super::sampler::{AngleSampler, Mailbox, Unreadable};
use super::spindle::{Sample, Spindle};
use crate::drive::geometry::{Layout, TrackRun};
use crate::units::{DeviceOffset, Extent, Size};

/// Every region costs about a hundred reads to get started in.
const REGION_LIMITS: (Size, Size) = (Size::mib(24), Size::gib(8));
/// A sector that the cache answers this often is given up.
const HIT_LIMIT: u32 = 40;
/// Later passes go over what the one before left out.
const PASSES: usize = 2;
/// With fewer, the arm would mostly wait a whole turn on the track that it is on.
const LEAST_SEARCHES: usize = 12;

struct Search {
    future: Pin<Box<dyn Future<Output = ()> + Send>>,
    region: Extent,
    mailbox: Shared<Mailbox>,
    hits: u32,
    /// Whether the cache has answered a hopeful try for the wanted sector.
    tried: bool,
    has_ended: bool,
}

impl Search {
    /// Runs it up to its next read.
    fn advance(&mut self) {
        self.has_ended = resume(self.future.as_mut()).is_some();
    }

    fn wanted(&self) -> DeviceOffset {
        self.mailbox.get().wanted
    }
}

pub struct Mapper {
    pub findings: Findings,
    passes: usize,
    waiting: VecDeque<Region>,
    searches: Vec<Search>,
    arm: DeviceOffset,
}

impl Mapper {
    pub fn new(findings: Findings) -> Self {
        let (waiting, searches, arm) = Default::default();
        Self { findings, passes: 0, waiting, searches, arm }
    }

    /// How many searches it takes to keep the cache turning over.
    pub fn most_searches(reader: &Reader) -> usize {
        (reader.cache.turnover() + 5 + reader.width).max(LEAST_SEARCHES)
    }

    /// Makes one burst of reads. Returns false instead if there is nothing left to map.
    pub async fn step(
        &mut self,
        reader: &mut Reader,
        spindle: &mut Spindle,
    ) -> Result<bool, Refusal> {
        *self.findings.tolerance.get() = spindle.tolerance();
        self.open_searches(reader);
        while self.searches.is_empty() {
            if self.passes == PASSES {
                return Ok(false);
            }
            self.passes += 1;
            self.waiting = regions(&self.findings.layout(), reader, Self::most_searches(reader));
            self.open_searches(reader);
        }
        let (chosen, is_hopeful) = self.choose(reader);
        let offsets: Vec<_> = chosen.iter().map(|&index| self.searches[index].wanted()).collect();
        let Some(&last) = offsets.last() else {
            reader.displace().await?;
            return Ok(true);
        };
        self.arm = last;
        let samples = spindle.sample(reader, &offsets, &self.findings).await?;
        let is_lost = samples.iter().all(|sample| matches!(sample, Sample::Missed));
        for (index, sample) in chosen.into_iter().zip(samples) {
            let search = &mut self.searches[index];
            let answer = match sample {
                Sample::Angle(angle) => Ok(angle),
                Sample::Missed => continue,
                Sample::Cached if search.hits < HIT_LIMIT => {
                    search.hits += u32::from(!is_hopeful);
                    search.tried = true;
                    continue;
                }
                Sample::Cached | Sample::Failed => Err(Unreadable(search.wanted())),
            };
            (search.tried, search.hits) = (false, 0);
            search.mailbox.get().answer = Some(answer);
            search.advance();
        }
        self.searches.retain(|search| !search.has_ended);
        if is_lost {
            // The anchors are probably all in the cache.
            reader.displace().await?;
        }
        Ok(true)
    }

    /// Opens enough to fill a burst, first where a mount's load works. Few searches each get on
    /// quickly, and lie close together.
    fn open_searches(&mut self, reader: &Reader) {
        let is_hot = |extent| reader.traffic.is_hot(extent);
        let most = Self::most_searches(reader);
        while !self.waiting.is_empty() && self.searches.len() < 2 * most {
            let clear =
                self.searches.iter().filter(|search| !reader.may_be_cached(search.wanted()));
            let is_short =
                clear.clone().count() < reader.width || self.searches.len() < LEAST_SEARCHES;
            let lacks_hot = clear.filter(|search| is_hot(search.region)).count() < reader.width;
            let hot =
                lacks_hot.then(|| self.waiting.iter().position(|region| is_hot(region.extent)));
            let next = hot.flatten().or((is_short && self.searches.len() < most).then_some(0));
            let Some(region) = next.and_then(|index| self.waiting.remove(index)) else { break };
            let mailbox = Shared::<Mailbox>::default();
            let sampler = AngleSampler::new(reader.shape, mailbox.clone(), self.findings.clone());
            let future = Box::pin(map_region(sampler, region));
            let mut search = Search {
                future,
                region: region.extent,
                mailbox,
                hits: 0,
                tried: false,
                has_ended: false,
            };
            search.advance();
            self.searches.extend((!search.has_ended).then_some(search));
        }
    }

    /// The nearest searches below the arm, since going downward keeps clear of the look-ahead.
    /// Also says whether they are only hopeful tries.
    fn choose(&self, reader: &Reader) -> (Vec<usize>, bool) {
        let mut wanted: Vec<_> = self.searches.iter().map(Search::wanted).zip(0..).collect();
        wanted.sort_by_cached_key(|&(offset, index): &(DeviceOffset, usize)| {
            (
                !reader.traffic.is_hot(self.searches[index].region),
                self.arm.0.wrapping_sub(offset.0 + 1),
            )
        });
        let take = |is_fit: &dyn Fn(DeviceOffset, usize) -> bool| -> Vec<usize> {
            let fit = wanted.iter().filter(|&&(offset, index)| is_fit(offset, index));
            fit.map(|&(_, index)| index).take(reader.width).collect()
        };
        let clear = take(&|offset, _| !reader.may_be_cached(offset));
        if !clear.is_empty() {
            return (clear, false);
        }
        // With few searches left, a try that the cache may answer is better than a useless read.
        (
            take(&|offset, index| !self.searches[index].tried && !reader.is_surely_cached(offset)),
            true,
        )
    }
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
