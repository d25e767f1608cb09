//! Follows a device that grows under its mount: first the engine, then the FUSE file, and then the
//! loop device. The file system is the user's to grow.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use indicatif::HumanBytes;
use tracing::{info, warn};

use super::Service;
use super::site::Site;
use crate::engine::CannotGrow;
use crate::host::device::{Resizes, Waker};
use crate::host::loop_device;
use crate::host::state_folder::Identity;
use crate::protocol::Status;
use crate::text::{cause, shown};

/// How soon growth that has to wait is tried again.
const RETRY: Duration = Duration::from_secs(1);

pub struct GrowthService {
    waker: Waker,
    warning: Arc<Mutex<Option<String>>>,
}

/// Why the mount does not have the size of its device.
struct Mismatch {
    warning: String,
    may_pass: bool,
}

/// `is_behind` is set for as long as the kernel has yet to be told of a new size.
fn follow(site: &Site, is_behind: &mut bool) -> Result<(), Mismatch> {
    let (name, served) = (shown(site.device.path()), site.device.shape().size);
    let size = site.device.present_size().unwrap_or(served);
    let (from, to) = (HumanBytes(served.0), HumanBytes(size.0));
    let grown = |why: String, may_pass| Mismatch {
        warning: format!("{name} has grown to {to}, but the new space is not in use: {why}"),
        may_pass,
    };
    if size < served {
        let warning = format!(
            "{name} has shrunk from {from} to {to}, so its end cannot be read or written; give it \
             back its size, or unmount it"
        );
        return Err(Mismatch { warning, may_pass: false });
    } else if size > served {
        let device = site.device.clone();
        site.engine
            .call(move |core, now| core.engine.grow(now, size).map(|()| device.grow_to(size)))
            .map_err(|why| grown(why.to_string(), matches!(why, CannotGrow::Until(_))))?;
        info!("{name} has grown from {from} to {to}");
        *is_behind = true;
    }
    if *is_behind {
        site.file.grow_to(size).map_err(|error| grown(cause(error), true))?;
        loop_device::take_new_size(&site.tag).map_err(|error| grown(error.to_string(), true))?;
        *is_behind = false;
        // Otherwise the next mount would take the size for news, and begin its pass again.
        if let Some((folder, Ok(identity))) =
            site.folder.as_ref().map(|own| (own, Identity::of_path(site.device.path(), None)))
        {
            let _ = folder.adopt(&identity);
        }
    }
    Ok(())
}

impl Service for GrowthService {
    type Options = ();
    type Prepared = ();

    fn start(site: Site, (): ()) -> io::Result<Self> {
        let service = Self { waker: Waker::new()?, warning: Arc::default() };
        let (resizes, shared) =
            (Resizes::of(&site.device, service.waker.clone()), service.warning.clone());
        let watch = move || {
            let (mut is_behind, mut retries) = (false, false);
            loop {
                resizes.wait(if retries { RETRY } else { Duration::MAX });
                let mismatch = follow(&site, &mut is_behind).err();
                retries = mismatch.as_ref().is_some_and(|mismatch| mismatch.may_pass);
                let warning = mismatch.map(|mismatch| mismatch.warning);
                let mut known = shared.lock().unwrap_or_else(PoisonError::into_inner);
                warning.iter().filter(|_| *known != warning).for_each(|new| warn!("{new}"));
                *known = warning;
            }
        };
        std::thread::Builder::new().name("growth".into()).spawn(watch).map(|_| service)
    }

    /// Not every way to resize a device has an event, so a status has it measured too.
    fn describe(&self, status: &mut Status) {
        self.waker.wake();
        status.warnings.extend(self.warning.lock().unwrap_or_else(PoisonError::into_inner).clone());
    }
}
