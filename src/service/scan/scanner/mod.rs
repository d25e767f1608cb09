//! The scanner process. One thread owns its state and alone touches the file system; the daemon,
//! the block stream and the engines reach it through one channel.

mod access;
mod agenda;
mod backlog;
mod changes;
mod contents;
mod pass;
mod piece;
mod pipeline;
mod reading;
mod room;
mod suspects;
mod verdict;
pub mod verdicts;

use std::collections::{HashMap, HashSet};
use std::io::{self, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use self::access::Access;
use self::agenda::{Agenda, Settling};
use self::backlog::Candidate;
use self::changes::Changes;
use self::pass::{Pass, RETRY_PAUSE};
use self::pipeline::{PIECE_LIMIT, Pipeline};
use self::reading::Job;
use self::room::Room;
use self::suspects::Suspects;
use self::verdicts::Verdicts;
use crate::host::gate::{Gate, Root};
use crate::host::helper::{self, Line};
use crate::host::lease::{self, Lease};
use crate::host::{lines, memory};
use crate::protocol::connection::{self, Daemon, Orders};
use crate::protocol::stream::Delivery;
use crate::service::scan::arena::Arena;
use crate::service::scan::engines::{self, Engines, Health, News};
use crate::service::scan::listing::Listing;
use crate::service::scan::messages::{Plan, Setup, Tally, ToDaemon, ToScanner};
use crate::text::cause;
use crate::units::Size;

pub const ROLE: &str = "scan";
const INBOX_LIMIT: usize = 4096;
/// The longest sleep while inside the file system or at work, and otherwise.
const TICK: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(250)];
/// The kernel writes dirty pages back within about this long.
const WRITE_BACK: Duration = Duration::from_secs(40);
/// A step of a walk is so short that several go with each of the other steps.
const SEARCH_STEPS: usize = 4;

enum Event {
    Daemon(ToScanner),
    Stream(Delivery),
    Engines(News),
    /// The daemon has hung up.
    End,
    Broken(connection::Error),
}

struct Scanner {
    plan: Plan,
    health: Health,
    pass: Option<Pass>,
    tally: Tally,
    outbox: Vec<ToDaemon>,
    engines: Sender<engines::Order>,

    access: Access,
    /// The size of the volume, and how much of the file system is in use.
    volume: Size,
    used: Size,
    journals_data: Option<bool>,
    has_visited: bool,

    verdicts: Verdicts,
    listing: Listing,
    suspects: Suspects,
    /// A listed file is tried once in each round. With it, when the next is due, and the pause.
    round: u64,
    retry: (Instant, Duration),

    changes: Changes,
    /// Whether the volume has been written since the latest sweep began.
    written: bool,
    sweep_took: Duration,
    /// When the last one ended, and how much work it was.
    last_sweep: Option<(Instant, Duration)>,
    settling: Settling,
    /// Listed folders that are being walked again. They are cleared if they do not fail again.
    in_doubt: HashSet<PathBuf>,
    /// What the pass waits for, and the rest, which goes first.
    owed: Agenda,
    fresh: Agenda,
    retries: Vec<(Instant, Candidate)>,

    /// By the id of the file, with those that have more pieces to come.
    jobs: HashMap<u64, Job>,
    unfinished: Vec<u64>,
    pipeline: Pipeline,
}

/// The process's whole life.
pub fn serve() -> Result<()> {
    let (from_daemon, _) = helper::join()?;
    let line = from_daemon.socket().try_clone()?;
    // One that had lost a thread would wait for ever. The daemon starts another.
    std::panic::set_hook(Box::new(|panic| {
        let _ = writeln!(io::stderr(), "{panic}");
        std::process::abort();
    }));
    let (events, inbox) = bounded(INBOX_LIMIT);
    let ran = Scanner::start(from_daemon, events).and_then(|(mut scanner, stream)| {
        let ran = scanner.run(&inbox, &line, &stream);
        scanner.verdicts.flush();
        ran
    });
    ran.inspect_err(|error| drop(writeln!(io::stderr(), "{error:#}")))
}

fn spawn<T>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(move || drop(work())).map(drop)
}

/// The daemon starts before its file system is mounted.
fn await_mount(tag: &str, line: &UnixStream) -> Result<Daemon> {
    loop {
        if let Some(daemon) = Daemon::all()?.into_iter().find(|own| own.tag.to_string() == tag) {
            return Ok(daemon);
        }
        let pause = Timespec::try_from(TICK[0])?;
        let hung_up = poll(&mut [PollFd::new(line, PollFlags::empty())], Some(&pause)) == Ok(1);
        ensure!(!hung_up, "the daemon has gone");
    }
}

impl Scanner {
    fn start(mut from_daemon: Line, events: Sender<Event>) -> Result<(Self, Orders)> {
        let setup: Setup = from_daemon.hear()?;
        let (orders, mut deliveries) =
            await_mount(&setup.tag, from_daemon.socket())?.open_stream(true)?;
        let volume = Size(deliveries.volume_bytes);
        let mut changes = Changes::default();
        changes.latest = setup.is_late.then(Instant::now);
        let verdicts = Verdicts::load(setup.state.map(|folder| folder.0.join("scan-verdicts")));
        let arena = Arena::new().context("cannot make memory for files")?;
        let (judge, (to_engines, cases)) =
            (Engines::new(arena.for_reading()?, verdicts.signatures()), bounded(PIECE_LIMIT));
        let (from_stream, from_engines) = (events.clone(), events.clone());
        spawn("engines", move || {
            judge.run(&cases, |news| from_engines.send(Event::Engines(news)).ok())
        })?;
        spawn("stream", move || -> Option<()> {
            loop {
                match deliveries.next(None) {
                    Ok(Some(delivery)) => from_stream.send(Event::Stream(delivery)).ok()?,
                    Ok(None) => {}
                    Err(error) => return from_stream.send(Event::Broken(error)).ok(),
                }
            }
        })?;
        spawn("daemon", move || {
            while let Ok(message) = from_daemon.hear() {
                events.send(Event::Daemon(message)).ok()?;
            }
            events.send(Event::End).ok()
        })?;
        let room = Room::within(memory::limit());
        let scanner = Self {
            plan: Plan::default(),
            health: Health::default(),
            pass: None,
            tally: Tally::default(),
            outbox: Vec::from_iter(room.warning().map(ToDaemon::Warning)),
            engines: to_engines,
            access: Access::new(Gate::new(setup.tag, setup.dir.0)?),
            volume,
            used: Size::ZERO,
            journals_data: None,
            has_visited: false,
            verdicts,
            listing: Listing::default(),
            suspects: Suspects::default(),
            round: 1,
            retry: (Instant::now() + RETRY_PAUSE.0, RETRY_PAUSE.0),
            changes,
            written: false,
            sweep_took: Duration::ZERO,
            last_sweep: None,
            settling: Settling::new(),
            in_doubt: HashSet::new(),
            owed: Agenda::default(),
            fresh: Agenda::default(),
            retries: Vec::new(),
            jobs: HashMap::new(),
            unfinished: Vec::new(),
            pipeline: Pipeline::new(arena, room),
        };
        Ok((scanner, orders))
    }

    fn run(&mut self, inbox: &Receiver<Event>, line: &UnixStream, stream: &Orders) -> Result<()> {
        let (mut line, mut wake) = (BufWriter::new(line), Instant::now());
        let (mut review_at, mut report_at) = (wake, wake);
        loop {
            let (first, began) = (inbox.recv_deadline(wake).ok(), Instant::now());
            let more = std::iter::from_fn(|| {
                (began.elapsed() < TICK[0]).then(|| inbox.try_recv().ok())?
            });
            for event in first.into_iter().chain(more) {
                match event {
                    Event::End => return Ok(()),
                    event => self.take(event)?,
                }
            }
            let now = Instant::now();
            if now >= review_at {
                self.review(now)?;
                self.pipeline
                    .balance(self.tally.done_bytes.saturating_sub(self.tally.unchanged_bytes), now);
                review_at = now + TICK[0];
            }
            self.work(now)?;
            if now >= report_at {
                self.report_progress();
                report_at = now + TICK[1];
            }
            while let Some((tag, case)) = self.pipeline.next_to_judge() {
                self.engines.send(engines::Order::Judge { tag, case })?;
            }
            let orders = self.pipeline.take_orders();
            if !orders.is_empty() {
                stream.send(&orders)?;
            }
            self.outbox.drain(..).try_for_each(|message| lines::write(&mut line, &message))?;
            line.flush()?;
            let is_busy = self.is_active() && (self.plan.pass.is_some() || !self.jobs.is_empty());
            let next_ask = self.access.next_ask().filter(|_| self.has_work_inside());
            wake = now + TICK[usize::from(!is_busy && !self.access.is_inside())];
            wake = next_ask.map_or(wake, |next| next.min(wake));
        }
    }

    fn take(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Daemon(ToScanner::Plan(plan)) => self.take_plan(plan)?,
            Event::Daemon(ToScanner::Listed(path, entry)) => {
                entry.iter().for_each(|entry| self.suspects.note(entry));
                self.listing.put(path.0, entry);
            }
            Event::Daemon(ToScanner::Lease(answer)) => self.access.note_answer(answer),
            Event::Stream(delivery) => self.take_delivery(delivery)?,
            Event::Engines(News::Health(health)) => self.take_health(health)?,
            Event::Engines(News::Judged { tag, outcome }) => {
                self.pipeline.note_judged(tag, outcome)?
            }
            Event::Broken(error) => return Err(error.into()),
            Event::End => {}
        }
        Ok(())
    }

    fn has_work_inside(&mut self) -> bool {
        let has_work = |scanner: &mut Self, owed| {
            scanner.agenda(owed).can_search() || scanner.next_opening(owed) == Some(true)
        };
        let in_pipeline = !self.pipeline.to_check.is_empty() || !self.pipeline.to_read.is_empty();
        // The first visit sets the watch for changes.
        !self.has_visited
            || self.is_active() && (in_pipeline || has_work(self, false) || has_work(self, true))
    }

    /// Uses an I/O lease if one has been granted, and asks for the next.
    fn work(&mut self, now: Instant) -> Result<()> {
        if self.access.must_leave() {
            self.leave();
        }
        if let Some(length) = self.access.take_grant(now) {
            let root = self.has_work_inside().then(|| self.access.enter()).transpose();
            let (root, lease) =
                (root.context("cannot enter the file system")?, Lease::begin(length));
            if let Some(root) = root.flatten() {
                self.arrive(&root);
                while self.is_active() && !lease.is_over() && self.work_inside(&root, &lease)? {}
            }
            self.outbox.push(ToDaemon::Lease(lease.end()));
        }
        if self.has_work_inside() && self.access.ask(Instant::now()) {
            self.outbox.push(ToDaemon::Lease(lease::Message::Ask));
        }
        // An unmount cannot flush the file system while anyone is inside. So waiting there for the
        // next lease, which spares the mount the instant of being busy, is for when nothing is dirty.
        let is_quiet = self.changes.latest.is_none_or(|latest| latest.elapsed() > WRITE_BACK);
        let may_wait =
            is_quiet && self.changes.is_watching() && self.pass.is_some() && self.is_active();
        if self.access.keeps_busy() || !(may_wait || self.access.expects_lease()) {
            self.leave();
        }
        if self.is_active()
            && [false, true].iter().any(|owed| self.next_opening(*owed) == Some(false))
        {
            self.pipeline.promote(now);
        }
        Ok(())
    }

    fn arrive(&mut self, root: &Root) {
        if let Ok(space) = rustix::fs::fstatvfs(root) {
            self.used = Size(space.f_blocks.saturating_sub(space.f_bfree) * space.f_frsize);
        }
        if !std::mem::replace(&mut self.has_visited, true)
            && let Err(errno) = self.changes.start(root)
        {
            let why = cause(errno);
            let warning = format!("without fanotify ({why}), changed files are found more slowly");
            self.outbox.push(ToDaemon::Warning(warning));
        }
    }

    /// Does a little of each. Returns whether there was anything.
    fn work_inside(&mut self, root: &Root, lease: &Lease) -> io::Result<bool> {
        let mut did = self.check(root)?;
        for owed in [false, true] {
            for _ in 0..SEARCH_STEPS {
                did |= !lease.is_over() && self.search(root, owed);
            }
            did |= !lease.is_over() && self.open(root, owed)?;
        }
        // The slow one waits for the others, which are seldom slow.
        Ok(did || self.read(root)?)
    }

    fn leave(&mut self) {
        self.owed.walks.iter_mut().chain(&mut self.fresh.walks).for_each(|(walk, _)| walk.rest());
        self.access.leave();
    }
}
