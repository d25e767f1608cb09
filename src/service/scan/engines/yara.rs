//! Applies YARA rules in a process that has no privileges, can open nothing, and may be killed.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use boreal::memory::{FragmentedMemory, MemoryParams, Region, RegionDescription};
use rustix::process::{Gid, Resource, Rlimit, Signal, Uid};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Case, Outcome, RULES_KEPT, is_timeout, rules};
use crate::host::files;
use crate::host::helper::{self, Line};
use crate::service::scan::listing::{Obstacle, Trouble};
use crate::text::Name;

pub const ROLE: &str = "yara";
const NOBODY: u32 = 65534;
const HEAP_LIMIT: u64 = 4 << 30;
const COMPILE_LIMIT: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
struct Greeting {
    digest: u64,
    included: Vec<Name>,
}

/// Dropping it ends the process.
pub struct Worker {
    child: Child,
    line: Line,
    pub digest: u64,
    pub included: Vec<PathBuf>,
}

impl Worker {
    /// Returns once the rules are compiled. Without an `arena`, that is all that it is good for.
    pub fn start(rules: &Path, arena: Option<&File>) -> Result<Self> {
        let mut command = helper::command(ROLE);
        command.arg(rules).env_clear();
        let (child, line) = helper::start(command, arena.map(File::as_fd).as_slice())
            .context("cannot start the process for YARA rules")?;
        let mut worker = Self { child, line, digest: 0, included: vec![] };
        let greeting: Result<Greeting, String> = worker
            .answer(COMPILE_LIMIT)
            .map_err(|trouble| anyhow!("compiling the rules failed: {}", trouble.reason))?;
        let Greeting { digest, included } = greeting.map_err(|message| anyhow!(message))?;
        (worker.digest, worker.included) = (digest, included.into_iter().map(|at| at.0).collect());
        Ok(worker)
    }

    pub fn is_alive(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub fn scan(&mut self, case: &Case, limit: Duration) -> Outcome {
        let _ = self.line.say(case);
        self.answer(limit).unwrap_or_else(Outcome::from)
    }

    /// A worker that does not give one is ended.
    fn answer<Answer: DeserializeOwned>(&mut self, limit: Duration) -> Result<Answer, Trouble> {
        let timed = self.line.socket().set_read_timeout(Some(limit));
        timed.and_then(|()| self.line.hear()).map_err(|error| {
            let ending = helper::end(&mut self.child, Duration::ZERO);
            if is_timeout(&error) {
                let reason = format!("the YARA rules took over {:.1} s", limit.as_secs_f64());
                return Trouble::new(Obstacle::Timeout, reason);
            }
            Trouble::new(Obstacle::Engine, format!("the process for YARA rules ended ({ending})"))
        })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        helper::end(&mut self.child, Duration::ZERO);
    }
}

/// The worker's whole life. It is handed the arena.
pub fn serve() -> io::Result<()> {
    let (mut line, handed) = helper::join()?;
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
    let path = PathBuf::from(std::env::args_os().nth(1).unwrap_or_default());
    // The rules are root's own, and may be for root's eyes only.
    let confined = rules::compile(&path)
        .and_then(|rules| confine().context("cannot give up root's privileges").map(|()| rules));
    let rules = match confined {
        Ok(rules) => rules,
        Err(error) => return line.say(&Err::<Greeting, _>(format!("{error:#}"))),
    };
    let included = rules.included.into_iter().map(Name).collect();
    line.say(&Ok::<_, String>(Greeting { digest: rules.digest, included }))?;
    let arena = handed.first().ok_or(io::ErrorKind::NotFound)?;
    loop {
        let Case { slot, offset, size } = line.hear()?;
        let scan = |data: &[u8]| match slot.len == size {
            true => rules.scanner.scan_mem(data),
            false => rules.scanner.scan_fragmented(Piece { offset, data, given: false }),
        };
        let place = (slot.at, slot.len as usize);
        let (found, failure) = match files::with_mapped(arena.as_fd(), place, scan)? {
            Ok(found) => (found, None),
            Err((error, found)) => (found, Some(format!("the YARA rules failed: {error}"))),
        };
        let rules = found.rules.iter().take(RULES_KEPT).map(|rule| rule.name.into()).collect();
        let trouble = failure.map(|reason| Trouble::new(Obstacle::Engine, reason));
        line.say(&Outcome { rules, trouble })?;
    }
}

fn confine() -> io::Result<()> {
    use rustix::{process, thread};
    // The process has one thread, so what is set for that holds for all of it.
    if process::geteuid().is_root() {
        let (user, group) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
        thread::set_thread_groups(&[])?;
        thread::set_thread_res_gid(group, group, group)?;
        thread::set_thread_res_uid(user, user, user)?;
    }
    thread::set_no_new_privs(true)?;
    process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable)?;
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    let _ = process::nice(10);
    let none = [Resource::Nofile, Resource::Nproc, Resource::Core].map(|resource| (resource, 0));
    for (resource, most) in none.into_iter().chain([(Resource::Data, HEAP_LIMIT)]) {
        let most = Some(process::getrlimit(resource).maximum.map_or(most, |old| old.min(most)));
        process::setrlimit(resource, Rlimit { current: most, maximum: most })?;
    }
    Ok(())
}

/// A part of a file. Rules see its true offsets, so that none takes it for a file of its own.
#[derive(Debug)]
struct Piece<'a> {
    offset: u64,
    data: &'a [u8],
    given: bool,
}

impl FragmentedMemory for Piece<'_> {
    fn next(&mut self, _: &MemoryParams) -> Option<RegionDescription> {
        let region = RegionDescription { start: self.offset as usize, length: self.data.len() };
        (!std::mem::replace(&mut self.given, true)).then_some(region)
    }

    fn fetch(&mut self, _: &MemoryParams) -> Option<Region<'_>> {
        Some(Region { start: self.offset as usize, mem: self.data })
    }

    fn reset(&mut self) {
        self.given = false;
    }
}
