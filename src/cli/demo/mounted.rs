//! The demo through a real mount, in real time.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{CLIENTS, Comparison, say, show_progress, small_files};
use crate::client::{Action, Client, Task};
use crate::daemon::scratch::{Image, ScratchMount};
use crate::drive::Profile;
use crate::host::loop_device::HiddenMount;
use crate::host::signals::Termination;
use crate::host::simulated::SimulatedDisk;
use crate::sim::DiskSpec;
use crate::text::shown;
use crate::units::Span;

/// Long enough for the predictor to find the platter's angle.
const WARM_UP: Duration = Duration::from_secs(1);
const PAUSED: Duration = Duration::from_secs(18);
/// The second run makes the first one's requests, unless that takes longer than this.
const RUNNING_LIMIT: Duration = Duration::from_secs(22);
const STEP: Duration = Duration::from_secs(2);

pub struct Stage {
    // The mount has to go before the disk under it.
    mount: ScratchMount,
    disk: SimulatedDisk,
}

impl Stage {
    pub fn build(spec: &DiskSpec, profile: &Profile) -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "it takes root");
        HiddenMount::new()?;
        let image = Image::ext4(spec.shape.size, small_files::create)?;
        let disk = SimulatedDisk::start(spec.clone(), image.0, &[], 1)?;
        let profile = Some(profile.clone());
        let mount = ScratchMount::through_lullfs(disk.path(), "scrub=off".as_ref(), profile)?;
        Ok(Self { mount, disk })
    }

    pub fn compare(self, termination: Termination) -> Result<Comparison> {
        let (dir, client) = (&self.mount.dir, Client::at(&self.mount.dir)?);
        say(format_args!(
            "Its ext4 image is {}, mounted through lullfs on {}.",
            shown(self.disk.path()),
            shown(dir)
        ))?;
        small_files::warm_up(dir)?;
        self.load(termination, 100, WARM_UP, None, |_| Ok(()))?;

        let seconds = PAUSED.as_secs();
        say(format_args!(
            "\n{CLIENTS} clients read and rewrite small files for {seconds} s, with the scrub paused."
        ))?;
        let paused = self.load(termination, 0, PAUSED, None, |_| Ok(()))?;

        say("Then they make the same requests with the scrub running:")?;
        client.control(Task::Scrub, Action::Start)?;
        let start = Instant::now();
        let show = |elapsed: Duration| Ok(show_progress(elapsed.into(), &client.status()?.engine)?);
        let running = self.load(termination, 0, RUNNING_LIMIT, Some(&paused), show)?;
        let (status, elapsed) = (client.status()?.engine, start.elapsed().into());

        let pairs: Vec<(Span, Span)> = paused
            .into_iter()
            .zip(running)
            .flat_map(|(paused, running)| paused.into_iter().zip(running))
            .collect();
        ensure!(pairs.len() > 1, "the disk answered too few requests to compare");
        let count = pairs.len() as f64;
        let mean =
            |time: fn(&(Span, Span)) -> Span| pairs.iter().map(time).sum::<Span>() * (1.0 / count);
        let (paused, running) = (mean(|pair| pair.0), mean(|pair| pair.1));
        let deviations = pairs.iter().map(|pair| ((pair.1 - pair.0) - (running - paused)) / paused);
        let variance =
            deviations.map(|deviation| deviation * deviation).sum::<f64>() / (count - 1.0);
        let margin = Some(2.0 * (variance / count).sqrt());
        Ok(Comparison { requests: pairs.len() as u64, paused, running, margin, elapsed, status })
    }

    /// Runs the clients for `limit`, or until one has made as many requests as in `earlier`, so
    /// that all are at work throughout. Returns each one's response times.
    fn load(
        &self,
        termination: Termination,
        seed: u64,
        limit: Duration,
        earlier: Option<&[Vec<Span>]>,
        show: impl Fn(Duration) -> Result<()>,
    ) -> Result<Vec<Vec<Span>>> {
        let (start, over) = (Instant::now(), &std::sync::OnceLock::new());
        let times = std::thread::scope(|scope| {
            let spawn = |index: usize| {
                let quota = earlier.map_or(usize::MAX, |earlier| earlier[index].len());
                scope.spawn(move || {
                    let goes_on =
                        |made| made < quota && start.elapsed() < limit && over.get().is_none();
                    let times = small_files::client(&self.mount.dir, seed + index as u64, goes_on);
                    over.get_or_init(|| ());
                    times
                })
            };
            let clients: Vec<_> = (0..CLIENTS as usize).map(spawn).collect();
            let (mut next_line, mut shown) = (STEP, Ok(()));
            while shown.is_ok()
                && over.get().is_none()
                && !termination.wait_for(Duration::from_millis(50))
            {
                if start.elapsed() >= next_line {
                    shown = show(next_line);
                    next_line += STEP;
                }
            }
            over.get_or_init(|| ());
            let times = clients.into_iter().map(|client| client.join().expect("a client panicked"));
            shown.and(times.collect())
        });
        ensure!(!termination.is_requested(), "the demo was interrupted");
        times
    }
}
