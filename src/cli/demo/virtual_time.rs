//! The demo without a mount: the engine, the disk and the load in virtual time.

use anyhow::Result;

use super::{CLIENTS, Comparison, FILE, THINK, WRITE_SHARE, say, show_progress};
use crate::drive::Profile;
use crate::engine::Settings;
use crate::sim::DiskSpec;
use crate::sim::Rig;
use crate::sim::load::{Closed, uniform};
use crate::task::Control;
use crate::units::{Span, Time};

const STEP: Span = Span::secs(10);
const LIMIT: Span = Span::secs(600);

pub fn compare(spec: &DiskSpec, profile: &Profile) -> Result<Comparison> {
    let rig =
        || Rig::new(spec.clone(), Settings::default(), false, 1).learning(Some(profile.clone()), 1);
    let load =
        || Closed::new(Time(0), CLIENTS, THINK, uniform(spec.shape.size, FILE, WRITE_SHARE, 1));
    say(format_args!("\n{CLIENTS} clients read and write small blocks, with the scrub running:"))?;
    let (mut scrubbing, mut next_line, mut shown) = (rig(), Time(0) + STEP, Ok(()));
    let running = scrubbing.run(&mut load(), |rig, _| {
        let is_over = rig.passes() > 0 || rig.now >= Time(0) + LIMIT;
        if shown.is_ok() && (is_over || rig.now >= next_line) {
            next_line += STEP;
            shown = show_progress(rig.now - Time(0), &rig.engine.status(rig.now));
        }
        is_over
    });
    shown?;
    let mut resting = rig();
    resting.control_scrub(Control::Pause);
    let paused = resting.run(&mut load(), |_, sent| sent >= running.requests);
    Ok(Comparison {
        requests: running.requests,
        paused: paused.mean_response(),
        running: running.mean_response(),
        margin: None,
        elapsed: running.elapsed,
        status: scrubbing.engine.status(scrubbing.now),
    })
}
