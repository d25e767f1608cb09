//! What each service of a running daemon may use.

use std::path::PathBuf;
use std::sync::Arc;

use super::Refused;
use super::engine::{EngineHandle, Shared};
use super::hook::Hook;
use super::options::Options;
use super::saver::Saver;
use crate::host::device::DeviceFile;
use crate::host::disk_file::FileSize;
use crate::host::lease;
use crate::host::mount_table::Tag;
use crate::host::state_folder::VolumeFolder;
use crate::protocol::Refusal;
use crate::sched::Hold;
use crate::units::{Span, Time};

const ADVICE: &str = "check its cable and its power, and see `dmesg`";

#[derive(Clone)]
pub struct Site {
    pub engine: EngineHandle,
    pub saver: Saver,
    pub shared: Arc<Shared>,
    pub device: Arc<DeviceFile>,
    /// That of the FUSE file.
    pub file: FileSize,
    /// Where the mount was first made. It may have moved since.
    pub dir: PathBuf,
    pub tag: Tag,
    /// None for an export.
    pub fstype: Option<String>,
    /// That of what the volume held when it was mounted.
    pub uuid: Option<String>,
    pub folder: Option<Arc<VolumeFolder>>,
    pub hook: Option<Hook>,
    pub options: Options,
}

impl Site {
    /// For a request that would wait for ever on a device that has failed.
    pub fn refuse_if_failing(&self) -> Result<(), Refused> {
        match self.engine.call(|core, _| core.engine.scheduler.suspects.device_failure()) {
            Some(errno) => {
                Err((Refusal::Failed, format!("{}; {ADVICE}", Hold::DeviceFailing(errno))))
            }
            None => Ok(()),
        }
    }

    /// The daemon's half of an I/O lease. Only `Ask` has an answer.
    pub fn lease(&self, message: lease::Message) -> Option<lease::Answer> {
        self.engine.call(move |core, now| {
            let scheduler = &mut core.engine.scheduler;
            if let lease::Message::End { waited } = message {
                scheduler.end_lease(now, waited.into());
                return None;
            }
            let wait = |until: Time| (until - now).min(Span::secs(1)).to_duration();
            let begun = scheduler.begin_lease(now).map_err(wait);
            Some(begun.map(|()| scheduler.lease_length().to_duration()))
        })
    }
}
