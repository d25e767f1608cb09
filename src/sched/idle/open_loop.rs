//! The method of Mi et al., "Restrained Utilization of Idleness", §2, as it stands there.
//! Mounts do not use it: it is the yardstick for the closed loop.

use super::histogram::{Histogram, edge};
use super::plan::Choice;
use super::reads::Stream;
use crate::sched::Window;
use crate::units::Span;

/// The step by which the share is raised until a window fits one job.
const STARVATION_STEP: f64 = 0.05;

/// `share` is the paper's E: the share of idle periods that may end in a delay.
pub fn choose(histogram: &Histogram, stream: &Stream, share: f64) -> Choice {
    let mut widened = share;
    loop {
        match best_window(histogram, stream, widened) {
            Some(window) if widened == share => {
                return Choice { usual: Some(window), ..Choice::default() };
            }
            Some(window) => {
                return Choice { dearer: Some((window, share / widened)), ..Choice::default() };
            }
            None if widened >= 1.0 => return Choice::default(),
            None => widened += STARVATION_STEP,
        }
    }
}

/// Among the windows in which `share` of the periods end, the one that does most work.
fn best_window(histogram: &Histogram, stream: &Stream, share: f64) -> Option<Window> {
    let (bins, allowed) = (histogram.filled().collect::<Vec<_>>(), share * histogram.count());
    let windows = (0..bins.len()).filter_map(|first| {
        let wait = if first == 0 { 0.0 } else { edge(bins[first - 1].0 + 1) };
        let mut ended = 0.0;
        let close = bins[first..].iter().find(|(_, bin)| {
            ended += bin.count;
            ended > allowed
        });
        let length = close.map_or(f64::MAX, |(index, _)| edge(*index) - wait);
        let work: f64 =
            bins[first..].iter().map(|(_, bin)| bin.count * (bin.mean() - wait).min(length)).sum();
        let (wait, span) = (Span::from_secs_f64(wait), Span::from_secs_f64(length));
        (length >= stream.cycle).then_some((work, Window { wait, length: span, read: stream.size }))
    });
    windows.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, window)| window)
}
