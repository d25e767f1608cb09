//! The host side of learning the drive: the option, and the files that outlast a mount.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::options::{Changes, Row, parse_switch, switch, table, text};
use super::site::Site;
use super::{Options, Preparation, Service};
use crate::drive::profile_file::{Identity, Problem};
use crate::host::device::DeviceFile;
use crate::host::state_file::{self, NewerFormat};
use crate::host::state_folder::VolumeFolder;
use crate::host::{profiles, state_root};
use crate::task::{Learn, Learnt};
use crate::text::{cause, shown, unicode};

const VERDICT: &str = "unlearnable.json";
const VERSION: u32 = 1;
/// How long an unmount waits for the last save.
const SAVE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct LearnOptions {
    is_on: bool,
}

impl Default for LearnOptions {
    fn default() -> Self {
        Self { is_on: true }
    }
}

/// That a drive cannot be learnt. It lies in the volume's folder, and a volume may move to another
/// drive, so it names the one that it is about.
#[derive(Serialize, Deserialize)]
struct Verdict {
    version: u32,
    drive: String,
    reason: String,
}

pub enum Job {
    Keep(Learnt),
    /// Dropped once all that came before it has been done.
    Mark(Sender<()>),
}

pub struct LearnService {
    site: Site,
    jobs: Sender<Job>,
}

impl Service for LearnService {
    type Options = LearnOptions;
    type Prepared = Option<(Sender<Job>, Receiver<Job>)>;

    fn options() -> Vec<Row> {
        table! { options:
            "learn=on|off", "Whether the drive is calibrated in the background",
                learn.is_on = text(parse_switch), switch(options.learn.is_on);
        }
    }

    fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
        NewerFormat::refuse_json(folder.file(VERDICT), &read_verdict(folder), VERSION)
    }

    fn prepare(mount: &mut Preparation) -> Result<Self::Prepared> {
        let (drive, (jobs, queue)) = (Identity::of(mount.device), bounded(4));
        let saved = profiles::load(&profile_path(mount.options, &drive), &drive);
        let verdict =
            mount.folder.and_then(|folder| serde_json::from_slice(&read_verdict(folder)).ok());
        let verdict = verdict.filter(|own: &Verdict| own.drive == name_of(mount.device));
        let obstacle = match saved.as_ref().map_err(|error| &error.problem) {
            _ if mount.options.profile.is_some() => {
                Some("the profile was given with profile=".into())
            }
            Err(Problem::Newer(_)) => Some("the saved profile is of a newer lullfs".into()),
            _ => obstacle(mount.device).map(String::from).or(verdict.map(|own| own.reason)),
        };
        let earlier = mount.engine.scheduler.profile().cloned().or(saved.ok());
        let sender = jobs.clone();
        // While the state folder hangs, what does not fit is dropped. Each profile replaces the last.
        let keep = move |learnt| drop(sender.try_send(Job::Keep(learnt)));
        mount.engine.add_task(mount.clock.now(), |cx| {
            let mut learn = Learn::open(earlier, fastrand::u64(..), keep, cx);
            learn.switch(mount.options.learn.is_on);
            obstacle.into_iter().for_each(|reason| learn.give_up(reason));
            Box::new(learn)
        });
        Ok(Some((jobs, queue)))
    }

    fn start(site: Site, prepared: Self::Prepared) -> io::Result<Self> {
        let ((jobs, queue), own) = (prepared.expect("it was prepared"), site.clone());
        std::thread::Builder::new().name("learn".into()).spawn(move || {
            let mut has_failed = false;
            for job in queue {
                let (Job::Keep(learnt), Some(folder)) = (job, &own.folder) else { continue };
                own.shared.state_writes.fetch_add(1, Ordering::SeqCst);
                let failure = keep(learnt, folder, &own).err();
                own.shared.state_writes.fetch_add(1, Ordering::SeqCst);
                if let (false, Some(error)) =
                    (std::mem::replace(&mut has_failed, failure.is_some()), failure)
                {
                    warn!("what has been learnt of the drive is not being saved: {error:#}");
                }
            }
        })?;
        Ok(Self { site, jobs })
    }

    fn set(&self, options: &Options, _: &Changes) {
        let is_on = options.learn.is_on;
        self.site.engine.call(move |core, now| {
            core.engine.with_task(now, |learn: &mut Learn, _| learn.switch(is_on));
        });
    }

    fn close(&self) {
        let (mark, reached) = bounded(0);
        if self.jobs.try_send(Job::Mark(mark)).is_ok() {
            let _ = reached.recv_timeout(SAVE_TIMEOUT);
        }
    }
}

fn profile_path(options: &Options, drive: &Identity) -> PathBuf {
    drive.path_in(&options.state.clone().unwrap_or_else(state_root::default_root))
}

/// Empty if there is none.
fn read_verdict(folder: &VolumeFolder) -> Vec<u8> {
    state_file::read_head(&folder.file(VERDICT)).map(|(line, _)| line).unwrap_or_default()
}

fn name_of(device: &DeviceFile) -> String {
    let own =
        device.sys().and_then(|sys| sys.serial().or(sys.whole_disk().backing_file().map(unicode)));
    own.unwrap_or_else(|| unicode(device.path()))
}

/// What rules a device out without a single read.
fn obstacle(device: &DeviceFile) -> Option<&'static str> {
    let attribute = |name| device.sys().and_then(|sys| sys.whole_disk().read(name));
    if !device.is_direct() {
        Some("it allows no direct I/O")
    } else if attribute("md/level").is_some() {
        Some("it is a RAID set")
    } else {
        attribute("queue/zoned").filter(|model| model != "none").map(|_| "it is shingled")
    }
}

fn keep(learnt: Learnt, folder: &VolumeFolder, site: &Site) -> Result<()> {
    match learnt {
        Learnt::Profile(profile) => {
            let drive = Identity::of(&site.device);
            let path = profile_path(&site.options, &drive);
            let parent = path.parent().unwrap_or(&path);
            std::fs::create_dir_all(parent).map_err(|error| {
                anyhow::anyhow!("cannot make {}: {}", shown(parent), cause(error))
            })?;
            profiles::save(&path, &drive, &profile)?;
        }
        Learnt::Unlearnable(reason) => {
            info!("the drive will not be learnt: {reason}");
            let verdict = Verdict { version: VERSION, drive: name_of(&site.device), reason };
            let line = serde_json::to_string(&verdict)?;
            folder.replace(VERDICT, |file| writeln!(file, "{line}"))?;
        }
    }
    Ok(())
}
