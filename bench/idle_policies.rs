//! The idle policies that lullfs's own is compared with.

use lullfs::sched::idle::{
    Approach, Histogram, IdleHistory, IdlePolicy, IdleWindow, Means, ReadModel, Turn, edge,
};
use lullfs::units::{Size, Span, Time};

/// The step by which the share is raised until a window fits one job.
const STARVATION_STEP: f64 = 0.05;

/// The same window in every idle period, whatever it costs.
#[derive(Debug)]
pub struct FixedWindow(pub IdleWindow);

impl IdlePolicy for FixedWindow {
    fn begin(&mut self, _: &IdleHistory, _: Option<Means<'_>>) {}

    fn turn(&self, now: Time, history: &IdleHistory, _: Approach) -> Turn {
        self.0.turn(now, history.since())
    }

    fn window(&self, _: &IdleHistory) -> Option<IdleWindow> {
        Some(self.0)
    }
}

/// The method of Mi et al., "Restrained Utilization of Idleness", §2, as it stands there.
#[derive(Debug, Default)]
pub struct OpenLoop {
    read: Size,
    /// A window, and the share of idle periods that get it.
    choice: Option<(IdleWindow, f64)>,
    /// How many windows are owed to that share, and the window of this period.
    owed: f64,
    window: Option<IdleWindow>,
}

impl OpenLoop {
    pub fn new(read: Size) -> Self {
        Self { read, ..Self::default() }
    }
}

impl IdlePolicy for OpenLoop {
    fn begin(&mut self, history: &IdleHistory, means: Option<Means<'_>>) {
        if let Some(means) = means.as_ref().filter(|_| history.is_due_for_plan())
            && let Some(model) = history.reads().models().find(|model| model.size >= self.read)
        {
            let wait = means.mean_stall.unwrap_or(Span::from_secs_f64(model.cycle));
            let share = means.budget.allowed * (means.budget.mean_undisturbed() / wait);
            self.choice = choose(&history.merged(), &model, share.min(1.0));
        }
        self.owed += self.choice.filter(|_| means.is_some()).map_or(0.0, |(_, share)| share);
        self.window = self.choice.map(|(window, _)| window).filter(|_| self.owed >= 1.0);
        self.owed = self.owed.fract();
    }

    fn turn(&self, now: Time, history: &IdleHistory, _: Approach) -> Turn {
        self.window.map_or(Turn::Closed, |window| window.turn(now, history.since()))
    }

    fn window(&self, _: &IdleHistory) -> Option<IdleWindow> {
        self.window
    }
}

/// `share` is the paper's E: the share of idle periods that may end in a delay.
fn choose(histogram: &Histogram, model: &ReadModel, share: f64) -> Option<(IdleWindow, f64)> {
    let mut widened = share;
    loop {
        match best_window(histogram, model, widened) {
            Some(window) => {
                return Some((window, if widened > 0.0 { share / widened } else { 1.0 }));
            }
            None if widened >= 1.0 => return None,
            None => widened += STARVATION_STEP,
        }
    }
}

/// Among the windows in which `share` of the periods end, the one that does most work.
fn best_window(histogram: &Histogram, model: &ReadModel, share: f64) -> Option<IdleWindow> {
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
        (length >= model.cycle)
            .then_some((work, IdleWindow { wait, length: span, read: model.size }))
    });
    windows.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, window)| window)
}
