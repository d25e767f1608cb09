//! One mirror, from its start to its end, within one mount.
//!
//! Whatever the target may lack is at every moment in the stream's backlog, in `unsynced`, or among
//! the heads. The saved record lags behind that, by writes that the crash detector knows of.

use std::fs::{File, OpenOptions};
use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use tracing::{info, warn};

use super::MirrorPhase;
use super::copier::{Copier, Opening, Reply, Then};
use super::crash_detector::{self, CrashDetector};
use super::record::{Record, SEAL_FILE};
use super::stamp::Stamp;
use super::status::{View, sum};
use super::target::HEADS;
use super::validate::{Node, Source};
use crate::engine::Engine;
use crate::service::site::Site;
use crate::task::stream::{Backlog, Content, Delivery, Order, StreamId, StreamReport, blocks_of};
use crate::text::{Name, cause, shown};
use crate::units::{BlockRange, BlockSet, Size};

const SYNC_EVERY: Duration = Duration::from_secs(2);
/// In blocks. Each may take a disk seconds.
const MOST_RETRIED: u64 = 4096;
/// Saves take at most the inverse of this share of the time.
const SAVE_SPACING: u32 = 20;
/// How long the target is given to take what it has been sent, and again to close.
const PARTING: Duration = Duration::from_secs(2);

/// What the copier owes an answer to.
pub enum Owed {
    Opening,
    Batch,
    /// Afterwards the target lacks only `backlog`.
    Sync {
        backlog: Backlog,
        is_whole: bool,
    },
}

pub struct Job {
    pub site: Site,
    pub view: View,
    pub stream: StreamId,
    pub bell: Receiver<()>,
    pub copier: Option<Copier>,
    pub owed: Option<Owed>,
    /// Taken from the stream, and not yet sent.
    pub spool: Vec<Delivery>,
    /// Taken from the stream, and not known to be durable.
    unsynced: BlockSet,
    /// Unreadable blocks that are having another try.
    pub retrying: BlockSet,
    sync_at: Instant,
    detector: Option<CrashDetector>,
    /// The seal of a mount that has no state folder.
    spare_seal: Option<File>,
}

/// Starts a process that opens `target`.
pub fn open_target(
    site: &Site,
    size: Size,
    target: &Name,
    opening: Opening,
    seal: Option<File>,
) -> Result<Copier, String> {
    let source =
        Source { tag: site.tag.to_string(), node: Node::of(site.device.metadata()), size: size.0 };
    Copier::start(target.clone(), source, opening, seal)
        .map_err(|error| format!("cannot be given a process: {}", cause(error)))
}

/// `failure` is the rest of a sentence about `target`.
pub fn about(target: &Name, failure: &str) -> String {
    format!("the target {} {failure}", shown(&target.0))
}

/// Where a new mirror's copier keeps its seal. Returns it, and whether it is in the state folder.
pub fn new_seal(site: &Site) -> io::Result<(File, bool)> {
    let in_folder = site.folder.as_ref().and_then(|folder| {
        let draft = folder.file(&format!("{SEAL_FILE}.new"));
        let _ = std::fs::remove_file(&draft);
        File::create_new(draft).ok()
    });
    match in_folder {
        Some(file) => Ok((file, true)),
        None => {
            Ok((rustix::fs::memfd_create("seal", rustix::fs::MemfdFlags::CLOEXEC)?.into(), false))
        }
    }
}

impl Job {
    /// Follows writes from now on, and reads nothing until `go`.
    pub fn new(site: Site, mut view: View, blocks: BlockSet, spare_seal: Option<File>) -> Self {
        (view.record.session, view.record.stamp) = (fastrand::u64(..), None);
        let (volume, session) = (blocks_of(&(0..view.size.0)), view.record.session);
        let detector = site.folder.as_ref().and_then(|folder| {
            let detector = CrashDetector::start(folder, &site.device, volume, session);
            detector
                .inspect_err(|error| warn!("after a crash the mirror would start over: {error}"))
                .ok()
        });
        let (touched, heartbeat) =
            detector.as_ref().map(|own| (own.touched.clone(), own.heartbeat())).unzip();
        let wanted = blocks.clone();
        let (stream, bells) = site.engine.call(move |core, now| {
            let stream = core.engine.streams().open_copy(now, wanted, touched);
            let _ = core.engine.streams().order(now, stream, Order::Pause);
            core.outlets.heartbeat =
                heartbeat.map(|own| Box::new(move |writes| own.beat(writes)) as _);
            (stream, core.outlets.attach(stream))
        });
        view.stream = Some(stream);
        let (copier, owed, spool, unsynced, retrying) = Default::default();
        let (bell, sync_at) = (bells.units, Instant::now() + SYNC_EVERY);
        let mut job = Self {
            site,
            view,
            stream,
            bell,
            copier,
            owed,
            spool,
            unsynced,
            retrying,
            sync_at,
            detector,
            spare_seal,
        };
        job.save_or_forget(blocks);
        job
    }

    pub fn volume(&self) -> BlockRange {
        blocks_of(&(0..self.view.size.0))
    }

    pub fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine, StreamId) -> T + Send + 'static,
    ) -> T {
        let stream = self.stream;
        self.site.engine.call(move |core, _| work(&mut core.engine, stream))
    }

    pub fn order(&self, order: Order) {
        let stream = self.stream;
        self.site.engine.call(move |core, now| _ = core.engine.streams().order(now, stream, order));
    }

    pub fn owe(&mut self, owed: Option<Owed>) -> Option<Owed> {
        self.view.waiting_since = owed.as_ref().map(|_| Instant::now());
        std::mem::replace(&mut self.owed, owed)
    }

    pub fn resume(&mut self) {
        if self.copier.is_none() {
            self.reopen();
            let _ = self.save(self.lacking());
        }
    }

    pub fn pause(&mut self) {
        self.wind_down();
        (self.view.record.phase, self.view.failure) = (MirrorPhase::Paused, None);
        let _ = self.save(self.lacking());
    }

    pub fn is_open(&self) -> bool {
        self.copier.is_some() && !matches!(self.owed, Some(Owed::Opening))
    }

    /// Opens the target again, after a pause, a failure or an earlier mount.
    pub fn reopen(&mut self) {
        (self.view.record.phase, self.view.failure) = (MirrorPhase::Copying, None);
        let path = match &self.spare_seal {
            Some(seal) => {
                Some(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(seal)).into())
            }
            None => self.site.folder.as_ref().map(|folder| folder.file(SEAL_FILE)),
        };
        let seal = path.and_then(|path| OpenOptions::new().read(true).write(true).open(path).ok());
        match open_target(
            &self.site,
            self.view.size,
            &self.view.record.target,
            Opening::Again,
            seal,
        ) {
            Ok(copier) => {
                self.copier = Some(copier);
                self.owe(Some(Owed::Opening));
            }
            Err(failure) => self.fail(&failure),
        }
    }

    /// Begins a round of all that the target lacks.
    fn go_on(&mut self, is_intact: bool) {
        let mut again = self.unsettled();
        if !is_intact {
            self.view.restarted =
                self.view.restarted.or(Some("the target was not closed in good order"));
            again = self.volume().into();
            // The record must not go on saying that less is left.
            self.save_or_forget(again.clone());
        }
        self.ask(move |engine, stream| engine.streams().restart_copy(stream, &again));
        self.order(Order::Resume);
        self.view.samples.clear();
    }

    /// What has left the stream and may not be on the target. The unreadable gets another try.
    fn unsettled(&self) -> BlockSet {
        let mut blocks = self.unsynced.clone();
        let heads = HEADS.map(|start| blocks_of(&(start..start + 1)).intersect(self.volume()));
        heads.into_iter().chain(self.view.unreadable.runs()).for_each(|run| _ = blocks.insert(run));
        blocks
    }

    /// They may have been repaired since, or a cable put right.
    pub fn retry_unreadable(&mut self) {
        if (1..=MOST_RETRIED).contains(&self.view.unreadable.count()) {
            self.retrying = self.view.unreadable.clone();
            let again = self.retrying.clone();
            self.ask(move |engine, stream| engine.streams().restart_copy(stream, &again));
        }
    }

    /// Adds deliveries to the spool.
    pub fn take(&mut self, deliveries: Vec<Delivery>) {
        for delivery in &deliveries {
            if let Delivery::Units { offset, content, .. } = delivery {
                let blocks = blocks_of(&(*offset..offset + content.len()));
                self.unsynced.insert(blocks);
                self.retrying.remove(blocks);
                match content {
                    Content::Unreadable(_) => self.view.unreadable.insert(blocks),
                    _ => self.view.unreadable.remove(blocks),
                };
            }
        }
        self.spool.extend(deliveries);
    }

    /// Sends the spool.
    pub fn send(&mut self, owed: Owed) {
        let then = match owed {
            Owed::Sync { is_whole: true, .. } => Then::SyncWhole,
            Owed::Sync { .. } => Then::Sync,
            _ => Then::Nothing,
        };
        self.copier.iter().for_each(|copier| copier.write(std::mem::take(&mut self.spool), then));
        self.owe(Some(owed));
    }

    pub fn is_ready(&self) -> bool {
        self.copier.is_some() && self.owed.is_none()
    }

    /// When `feed` must be called even if the bell does not ring.
    pub fn next_wake(&self) -> Option<Duration> {
        let is_busy = self.view.record.phase == MirrorPhase::Copying || !self.unsynced.is_empty();
        (self.is_ready() && is_busy).then_some(Duration::from_millis(250))
    }

    /// Sends what the stream has read. The copier must be ready.
    pub fn feed(&mut self, must_sync: bool) -> StreamReport {
        let is_due = must_sync || (!self.unsynced.is_empty() && Instant::now() >= self.sync_at);
        let is_copying = self.view.record.phase == MirrorPhase::Copying;
        let (deliveries, report, backlog) = self.ask(move |engine, stream| {
            let (deliveries, report) =
                (engine.streams().take_deliveries(stream), engine.streams().report(stream));
            let syncs = is_due || (is_copying && report.rounds > 0);
            (deliveries, report, syncs.then(|| engine.streams().backlog(stream)))
        });
        self.view.note_left(report.left);
        self.take(deliveries);
        match backlog {
            Some(backlog) => self.send(Owed::Sync { backlog, is_whole: report.rounds > 0 }),
            None if self.spool.is_empty() => {}
            None => self.send(Owed::Batch),
        }
        report
    }

    pub fn hear(&mut self, reply: Reply) {
        match (self.owe(None), reply) {
            (_, Err(failure)) => self.fail(&failure),
            (Some(Owed::Opening), Ok(is_intact)) => self.go_on(is_intact),
            (Some(Owed::Sync { backlog, is_whole }), Ok(_)) => self.synced(backlog, is_whole),
            (Some(Owed::Batch) | None, Ok(_)) => {}
        }
    }

    fn synced(&mut self, backlog: Backlog, is_whole: bool) {
        // The spool holds what was taken after the sync was sent.
        let spool = std::mem::take(&mut self.spool);
        self.unsynced = BlockSet::default();
        self.take(spool);
        let (start, record) = (Instant::now(), &mut self.view.record);
        if record.phase == MirrorPhase::Copying {
            if is_whole {
                record.passes += u64::from(!std::mem::replace(&mut record.was_whole, true));
                record.phase = MirrorPhase::Following;
                info!("the mirror has caught up, and follows writes");
            }
            let mut blocks = backlog.merged();
            self.unsettled().runs().for_each(|run| _ = blocks.insert(run));
            let _ = self.save(blocks);
        }
        self.sync_at = Instant::now() + SYNC_EVERY.max(start.elapsed() * SAVE_SPACING);
    }

    pub fn fail(&mut self, failure: &str) {
        self.let_go(Duration::ZERO);
        let failure = about(&self.view.record.target, failure);
        warn!("the mirror has failed: {failure}");
        (self.view.record.phase, self.view.failure) = (MirrorPhase::Failed, Some(failure));
    }

    /// Stops reading, and closes the target without more ado.
    pub fn let_go(&mut self, timeout: Duration) {
        self.order(Order::Pause);
        self.owe(None);
        self.spool.clear();
        self.copier.take().map(|copier| copier.end(timeout));
    }

    /// Closes the target, with all that has been read if it answers soon.
    pub fn wind_down(&mut self) {
        self.order(Order::Pause);
        let (deadline, mut has_synced) = (Instant::now() + PARTING, false);
        while let Some(copier) = &self.copier {
            if self.owed.is_some() {
                let Ok(reply) = copier.replies.recv_deadline(deadline) else { break };
                self.hear(reply);
            } else if std::mem::replace(&mut has_synced, true) {
                break;
            } else {
                self.feed(true);
            }
        }
        self.let_go(PARTING);
    }

    /// All that the target may lack.
    pub fn lacking(&self) -> BlockSet {
        let mut blocks = self.ask(|engine, stream| engine.streams().backlog(stream)).merged();
        self.unsettled().runs().for_each(|run| _ = blocks.insert(run));
        blocks
    }

    fn save(&mut self, blocks: BlockSet) -> io::Result<()> {
        let Some(folder) = &self.site.folder else { return Ok(()) };
        let tally =
            sum(self.view.record.tally, self.ask(|engine, own| engine.streams().report(own)).tally);
        self.site.shared.state_writes.fetch_add(1, Ordering::SeqCst);
        let saved = Record { tally, ..self.view.record.clone() }.save(folder, blocks);
        self.site.shared.state_writes.fetch_add(1, Ordering::SeqCst);
        saved.inspect_err(|error| warn!("the mirror's progress is not being saved: {error}"))
    }

    /// For a change after which the old record would mislead.
    pub fn save_or_forget(&mut self, blocks: BlockSet) {
        if let (Err(_), Some(folder)) = (self.save(blocks), &self.site.folder) {
            Record::remove(folder);
        }
    }

    /// The mount is ending, and nothing more will be written to the source.
    pub fn close(mut self) {
        self.wind_down();
        // A log that has failed has lost writes that the target may hold.
        let has_lost = self.ask(|engine, _| engine.volume.failure().is_some());
        let is_whole = !has_lost || !self.site.device.is_writable();
        self.view.record.stamp = is_whole.then(|| Stamp::of(&self.site.device));
        let _ = self.save(self.lacking());
    }

    /// Ends the mirror for good.
    pub fn end(mut self, phase: MirrorPhase) -> View {
        self.let_go(PARTING);
        (self.view.record.phase, self.view.failure) = (phase, None);
        self.save_or_forget(self.view.unreadable.clone());
        let stream = self.stream;
        let report = self.site.engine.call(move |core, _| {
            let report = core.engine.streams().report(stream);
            core.outlets.close(&mut core.engine, stream);
            core.outlets.heartbeat = None;
            report
        });
        drop(self.detector);
        for name in [SEAL_FILE, crash_detector::FILE] {
            self.site.folder.iter().for_each(|folder| _ = std::fs::remove_file(folder.file(name)));
        }
        self.view.record.tally = sum(self.view.record.tally, report.tally);
        View { stream: None, ..self.view }
    }
}
