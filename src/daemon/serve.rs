//! The life of a daemon, from its start in a new process to its last save.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use crossbeam_channel::{SendError, bounded};
use fuser::{Config, MountOption, Session, SessionACL};
use tracing::{error, info, warn};

use super::control::Controller;
use super::event_loop::{self, Parts};
use super::log::Log;
use crate::drive::{Operation, Profile};
use crate::engine::{Engine, Saved};
use crate::host::clock::Clock;
use crate::host::device::SysBlock;
use crate::host::device::{DeviceFile, IoMethod, Queue, Waker};
use crate::host::disk_file::{DiskFile, FileSize};
use crate::host::fstab::Fstab;
use crate::host::mount_table::{Mount, Tag};
use crate::host::server::Starter;
use crate::host::signals::Termination;
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::{Identity, LOG, VolumeFolder};
use crate::host::{loop_device, memory, mounting, priority, systemd};
use crate::protocol::{self, Status};
use crate::service::engine::{EngineHandle, Shared};
use crate::service::hook::Hook;
use crate::service::journal::Journal;
use crate::service::options::Options;
use crate::service::saver::Saver;
use crate::service::site::Site;
use crate::service::{self, Preparation};
use crate::text::{cause, shown, unicode};

/// How long the state folder may take when mounting and when ending.
const STATE_TIMEOUT: Duration = Duration::from_secs(10);

/// All that a daemon is started with.
pub struct Plan {
    pub device: DeviceFile,
    /// None for a plain volume.
    pub log: Option<crate::volume::log::Log>,
    pub dir: PathBuf,
    pub tag: Tag,
    /// None for an export.
    pub fstype: Option<String>,
    pub options: Options,
    pub state_root: PathBuf,
    pub identity: Identity,
    /// That of what the volume holds.
    pub uuid: Option<String>,
    pub profile: Option<Profile>,
    pub warnings: Vec<String>,
}

/// What was found in the state folder.
#[derive(Default)]
struct Stored {
    folder: Option<Arc<VolumeFolder>>,
    journal: Option<Journal>,
    saved: Saved,
    warnings: Vec<String>,
}

/// Serves `connection`, or else an export of its own making, until it is unmounted.
pub fn serve(plan: Plan, connection: Option<OwnedFd>, starter: &Starter) -> Result<()> {
    let termination = Termination::catch();
    // It comes before any thread, so that they all inherit it.
    let protection = priority::set_io_flusher(true).and(priority::avoid_oom_killer());
    if connection.is_some() {
        memory::lock();
    }
    if systemd::is_in_charge() {
        systemd::outlive_last_kill();
    }
    let Stored { folder, journal, saved, warnings: state_warnings } = load_state(&plan)?;
    let Plan {
        device,
        log: volume,
        dir,
        tag,
        fstype,
        options,
        profile,
        identity,
        uuid,
        mut warnings,
        ..
    } = plan;
    warnings.extend(state_warnings);
    let device = Arc::new(device);
    // The first mount of a copy must still be able to tell that it is the first.
    let logs = |folder: &&Arc<VolumeFolder>| !options.is_check || folder.was_served();
    let log = Log::start(folder.as_ref().filter(logs).map(|folder| folder.file(LOG)))?;
    abort_on_panic(log.clone());
    let listener =
        UnixListener::bind_addr(&tag.address()?).context("cannot make the control socket")?;

    let (waker, clock) = (Waker::new()?, Clock::unix());
    let (queue, io) = open_queue(&device, options.io, &waker, &mut warnings)?;
    let hook = options
        .on_event
        .clone()
        .map(|program| Hook::start(program, device.path().into(), dir.clone()));
    let hook = hook.transpose()?;
    let mut engine = Engine::new(clock.now(), device.shape(), options.settings, profile, saved);
    if device.sys().is_none_or(SysBlock::has_volatile_cache) {
        engine.scheduler.note_volatile_cache();
    }
    let (is_export, mut notices) = (fstype.is_none(), Vec::new());
    // An export has no loop device of lullfs's, and `df` must work on it.
    let offers_zeroing = is_export || volume.is_some() || device.frees_space();
    if let Some(volume) = volume {
        engine = engine.with_volume(clock.now(), volume);
    }
    let prepared = service::prepare(Preparation {
        options: &options,
        folder: folder.as_ref(),
        device: &device,
        identity: &identity,
        uuid: uuid.as_deref(),
        is_export,
        engine: &mut engine,
        clock,
        warnings: &mut warnings,
        notices: &mut notices,
    })?;
    info!("serving {} on {}", shown(device.path()), shown(&dir));
    warnings.iter().chain(&notices).for_each(|warning| warn!("{warning}"));
    if let Err(error) = protection {
        warn!("without CAP_SYS_RESOURCE, a memory shortage may stall the mount: {}", cause(error));
    }

    let (size, shared) = (engine.size(), Arc::new(Shared::default()));
    let ((handle, inbox), (changes, changed)) = (EngineHandle::new(waker), bounded(1));
    let name = if connection.is_some() { tag.to_string() } else { "disk".to_owned() };
    let sink = handle.clone();
    let mut file = DiskFile::new(name, size, device.is_writable(), move |request, replier| {
        static PRIORITY: Once = Once::new();
        PRIORITY.call_once(priority::be_prompt);
        sink.submit(request, replier);
    });
    file.offers_zeroing = offers_zeroing;
    let bytes = file.bytes.clone();
    let session = match connection {
        Some(connection) => {
            Session::from_fd(file, connection, SessionACL::Owner, Config::default())?
        }
        None => Session::new(file, &dir, &export_config(&tag, device.is_writable())).map_err(
            |error| {
                let cause = shown(cause(error).trim());
                anyhow!(
                    "cannot export on {}: {cause}; it takes /dev/fuse, and root or fusermount3",
                    shown(&dir)
                )
            },
        )?,
    };

    let parts = Parts {
        engine,
        clock,
        device: device.clone(),
        queue,
        hook: hook.clone(),
        changes,
        shared: shared.clone(),
    };
    event_loop::start(parts, handle.clone(), inbox)?;
    let saver = Saver::start(journal, handle.clone(), changed, shared.clone())?;
    let fixed = Status {
        version: protocol::VERSION,
        pid: std::process::id(),
        device: unicode(device.path()),
        dir: unicode(&dir),
        fstype: fstype.clone(),
        read_only: !device.is_writable(),
        io: io.to_owned(),
        state: folder.as_ref().map(|folder| unicode(folder.path())),
        warnings: warnings.clone(),
        ..Status::default()
    };
    let site = Site {
        engine: handle.clone(),
        saver: saver.clone(),
        shared,
        device: device.clone(),
        file: FileSize { bytes, notifier: session.notifier() },
        dir,
        tag: tag.clone(),
        fstype,
        uuid,
        folder,
        hook: hook.clone(),
        options,
    };
    let controller = Controller::start(site, fixed, prepared, listener)?;
    let saver_on_signal = saver.clone();
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        termination.wait();
        saver_on_signal.save_now(Duration::from_secs(1));
        unmount_when_free(&tag);
    })?;
    warnings.extend(notices);
    starter.ready(warnings)?;

    if let Err(error) = session.run() {
        warn!("FUSE has ended: {}", cause(error));
    }
    loop_device::restore_request_limit(&starter.note());
    controller.stop();
    drain(&handle, &device);
    controller.close();
    saver.save_now(STATE_TIMEOUT);
    hook.inspect(Hook::settle);
    info!("unmounted");
    log.settle();
    Ok(())
}

/// Only a newer format stops the mount. Otherwise it goes ahead, without saved state if need be.
fn load_state(plan: &Plan) -> Result<Stored> {
    let (root, identity) = (plan.state_root.clone(), plan.identity.clone());
    let disk = plan.device.shape().whole().touched_blocks();
    let open = if plan.options.is_check { VolumeFolder::open_existing } else { VolumeFolder::open };
    let load = move || -> Result<Stored> {
        if let Some(point) = Fstab::read().unmounted_under(&root) {
            bail!("{} is not mounted", shown(point));
        }
        let (folder, mut warnings) = (Arc::new(open(&root, &identity)?), Vec::new());
        // A mount that will be refused must not first change the other files.
        service::refuse_newer(&folder)?;
        let (journal, mut saved) = Journal::load(folder.clone(), disk, &mut warnings)?;
        if folder.is_resized() {
            // A pass that is under way begins again.
            saved.remaining = Default::default();
        }
        if let Err(error) = folder.adopt(&identity) {
            warnings.push(format!("cannot write in {}: {error}", shown(folder.path())));
        }
        Ok(Stored { folder: Some(folder), journal: Some(journal), saved, warnings })
    };
    let ((sender, loaded), is_writable) = (bounded(0), plan.device.is_writable());
    std::thread::Builder::new().name("state".into()).spawn(move || {
        if let Err(SendError(Ok(late))) = sender.send(load()) {
            late.folder
                .iter()
                .filter(|_| is_writable)
                .for_each(|folder| service::note_left_out(folder));
        }
    })?;
    match loaded.recv_timeout(STATE_TIMEOUT).unwrap_or_else(|_| Err(anyhow!("it does not answer")))
    {
        Err(error) if !error.is::<NewerFormat>() => {
            let root = shown(&plan.state_root);
            let warning =
                format!("cannot use the state folder {root}: {error}; progress will not be saved");
            Ok(Stored { warnings: vec![warning], ..Stored::default() })
        }
        stored => stored,
    }
}

/// A daemon that has lost a thread would leave its users waiting for ever. One that has ended
/// gives them EIO.
fn abort_on_panic(log: Log) {
    std::panic::set_hook(Box::new(move |panic| {
        error!("{panic}");
        log.settle();
        std::process::abort();
    }));
}

fn open_queue(
    device: &Arc<DeviceFile>,
    method: IoMethod,
    waker: &Waker,
    warnings: &mut Vec<String>,
) -> Result<(Queue, &'static str)> {
    if method == IoMethod::Uring {
        match Queue::new(device.clone(), method, waker.clone()) {
            Ok(queue) => return Ok((queue, "uring")),
            Err(error) => warnings.push(format!(
                "io_uring is not available ({}), so threads are used, and timing is less exact",
                cause(error)
            )),
        }
    }
    Ok((Queue::new(device.clone(), IoMethod::Threads, waker.clone())?, "threads"))
}

fn export_config(tag: &Tag, writable: bool) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(tag.to_string()),
        // fuser passes its own `Subtype` to fusermount3 but not to the kernel.
        MountOption::CUSTOM("subtype=lullfs".into()),
        if writable { MountOption::RW } else { MountOption::RO },
    ];
    config
}

/// Ending at once would lose what the file system has yet to write. So the daemon has itself
/// unmounted, and goes on serving for as long as the mount is busy.
fn unmount_when_free(tag: &Tag) {
    info!("asked to end by a signal");
    for attempt in 0u32.. {
        let mounts = Mount::all().unwrap_or_default();
        for mount in mounts.iter().rev().filter(|mount| mount.tag().as_ref() == Some(tag)) {
            let on_top = mounts.iter().rfind(|other| other.point == mount.point) == Some(mount);
            if let (Some(Err(error)), 0) =
                (on_top.then(|| mounting::unmount_by_program(mount)), attempt)
            {
                warn!("still serving until the mount is free: {error}");
                // SIGKILL may follow, so whatever is only in memory is written now.
                let sync = mounting::system_program("sync").arg("-f").arg(&mount.point).output();
                sync.inspect_err(|error| warn!("cannot run sync: {error}")).ok();
            }
        }
        std::thread::sleep(Duration::from_millis(250) * attempt.saturating_add(1).min(20));
    }
}

/// Lets the commands in flight end, and makes every write durable.
fn drain(handle: &EngineHandle, device: &DeviceFile) {
    handle.call(|core, now| core.engine.stop_background(now));
    // A disk may retry a bad sector for many seconds.
    let has_closed = (0..10_000).any(|attempt| {
        std::thread::sleep(Duration::from_millis(2) * attempt.min(1));
        handle.call(|core, _| core.engine.has_closed())
    });
    if !has_closed {
        error!("gave up waiting for the disk; the last writes may be lost");
    }
    let failure = handle.call(|core, _| core.engine.volume.failure());
    if let Some(errno) = failure.filter(|_| device.is_writable()) {
        error!("writes failed: {}; some may be lost", cause(errno));
    }
    if handle.call(|core, _| core.engine.scheduler.has_failed_writes()) {
        error!("the device refused writes that had been answered; they are lost");
    }
    if let Some(Err(errno)) = device.is_writable().then(|| device.perform(Operation::Flush)) {
        error!("the last flush failed: {}", cause(errno));
    }
}
