//! The verbs that every task with passes has, by its name: `lullfs NAME VERB DIR`.

use std::process::ExitCode;

use anyhow::Result;
use clap::ValueEnum;

use super::{DAMAGE, FAILURE, INCOMPLETE, INTERRUPTED, complain};
use crate::client::{Action, Client, Task, Verdict};
use crate::text::shown;

#[derive(Clone, Copy, ValueEnum)]
pub enum Verb {
    /// Begin a pass now, unless one is under way
    Start,
    /// Hold the pass, across unmounts too
    Pause,
    /// Go on after a pause
    Resume,
    /// Drop the pass; the next comes at its usual time
    Cancel,
    /// Wait for the pass; exit 0 if clean, 3 if damage is unrepaired, 4 if not all was verified, 5 if paused or cancelled
    Wait,
}

/// Reads this process's arguments as a verb for a task that has no command of its own. None unless
/// the mount has such a task.
pub fn of_other_task() -> Option<(Client, String, Verb)> {
    let [_, task, verb, dir] = &Vec::from_iter(std::env::args_os())[..] else { return None };
    let (task, verb) = (task.to_str()?, Verb::from_str(verb.to_str()?, false).ok()?);
    let client = Client::at(dir).ok()?;
    client.status().ok()?.engine.tasks.contains_key(task).then(|| (client, task.into(), verb))
}

pub fn run(client: &Client, task: &str, verb: Verb) -> Result<ExitCode> {
    let action = match verb {
        Verb::Start => Action::Start,
        Verb::Pause => Action::Pause,
        Verb::Resume => Action::Resume,
        Verb::Cancel => Action::Cancel,
        Verb::Wait => {
            let verdict = client.wait_named(task)?;
            // A pass that leaves blocks undecided is not called clean without a word.
            let status = (task == Task::Scrub.name()).then(|| client.status().ok()).flatten();
            let doubt = status.and_then(|status| status.engine.integrity?.doubt);
            super::repair::warn_of_undecided(doubt.map_or(0, |doubt| doubt.undecided_bytes));
            return Ok(conclude(client, task, verdict));
        }
    };
    client.control_named(task, action)?;
    Ok(ExitCode::SUCCESS)
}

/// Says how a pass ended, unless it was clean, and gives the exit code for that.
pub fn conclude(client: &Client, task: &str, verdict: Verdict) -> ExitCode {
    let (code, ending) = match verdict {
        Verdict::Clean => return ExitCode::SUCCESS,
        Verdict::Damaged => (DAMAGE, "found damage; `lullfs errors` lists it"),
        Verdict::Infected => (DAMAGE, "found infected files; `lullfs scan findings` lists them"),
        Verdict::Incomplete if task == Task::Scrub.name() => {
            (INCOMPLETE, "could not compare every block, as the state folder gave no answer")
        }
        Verdict::Incomplete if task == Task::Scan.name() => {
            (INCOMPLETE, "left files unscanned; `lullfs scan findings` says why")
        }
        Verdict::Incomplete => (INCOMPLETE, "left some of its work undone"),
        Verdict::Paused => (INTERRUPTED, "is paused"),
        Verdict::Cancelled => (INTERRUPTED, "was cancelled"),
        Verdict::Unknown => (FAILURE, "ended in a way that only the lullfs that mounted it knows"),
    };
    complain(&format!("the {task} of {} {ending}", shown(client.dir())));
    code.into()
}
