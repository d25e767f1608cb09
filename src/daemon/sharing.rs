//! Further mounts of a file system that a daemon already serves. They go on the same loop device,
//! so the daemon ends with the last of them.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::file_system;
use super::launch::{mount_point, state_root_for};
use crate::host::mount_table::{Mount, Tag};
use crate::protocol::connection::Daemon;
use crate::protocol::{Request, Status};
use crate::service::options::{Options, describe};
use crate::text::{shown, unicode};

/// Keeps other mounts of one device waiting, so that of two at once the second finds the first.
pub struct Turn {
    path: PathBuf,
    _lock: File,
}

impl Turn {
    /// None where there is no /run to write in. The second mount is then refused instead.
    pub fn take(device: &Path) -> Option<Self> {
        let path = PathBuf::from(format!("/run/{}turn", Tag::prefix(&device.metadata().ok()?)));
        loop {
            let lock = File::create(&path).ok()?;
            lock.lock().ok()?;
            // The holder before has removed the file that this one waited on.
            if lock.metadata().ok()?.nlink() > 0 {
                return Some(Self { path, _lock: lock });
            }
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// A running daemon's loop device, which stays while this is held.
pub struct Served {
    node: PathBuf,
    _held: File,
    daemon: Daemon,
    status: Status,
}

impl Served {
    pub fn find(device: &Path) -> Option<Self> {
        let device = device.metadata().ok()?;
        let daemon = Daemon::all().ok()?.into_iter().find(|own| own.tag.answers_for(&device))?;
        let upper = daemon.tag.loop_device()?;
        let held = File::open(upper.node()).ok()?;
        // Until it was opened, it could have passed to another user.
        let status = daemon.ask(Request::Status).ok()?;
        (Tag::behind(&upper).as_ref() == Some(&daemon.tag)).then(|| Self {
            node: upper.node(),
            _held: held,
            daemon,
            status,
        })
    }

    pub fn pid(&self) -> u32 {
        self.status.pid
    }

    /// Returns warnings.
    pub fn mount(&self, device: &Path, dir: &Path, mut options: Options) -> Result<Vec<String>> {
        let (dir, fstype) = (mount_point(dir)?, self.status.fstype.clone().unwrap_or_default());
        let (there, _) = Mount::holding(&dir)?;
        ensure!(
            there.point != dir || there.tag().as_ref() != Some(&self.daemon.tag),
            "{} is in use: lullfs already has it mounted on {}",
            shown(device),
            shown(&dir)
        );
        let warnings = self.unmet(&options, &state_root_for(&options, &dir)?);
        if self.status.read_only {
            options.flags |= rustix::mount::MountFlags::RDONLY;
        }
        file_system::validate_options(&fstype, &mut options)?;
        file_system::mount(device, &self.node, &dir, &fstype, &options)?;
        Ok(warnings)
    }

    /// What `options` ask for and the daemon does not do. It keeps those of its first mount.
    fn unmet(&self, options: &Options, state_root: &Path) -> Vec<String> {
        let (status, first) = (&self.status, shown(self.daemon.dir()));
        let is_given = |name: &String| {
            options.changeable.iter().any(|option| option.split('=').next() == Some(name))
        };
        let differing = describe(options)
            .filter(|(name, value)| is_given(name) && status.options.get(name) != Some(value));
        let mut unmet = Vec::from_iter(differing.map(|(name, value)| format!("{name}={value}")));
        let integrity = status.engine.integrity.clone().unwrap_or_default();
        let has_state = |own: &String| Path::new(own).starts_with(unicode(state_root));
        let fixed = [
            ("checksums", options.integrity.has_checksums() && !integrity.checksums),
            ("parity", options.integrity.has_parity() && integrity.parity.is_none()),
            ("state=", options.state.is_some() && !status.state.as_ref().is_some_and(has_state)),
        ];
        unmet.extend(
            fixed.into_iter().filter(|(_, is_unmet)| *is_unmet).map(|(name, _)| name.into()),
        );
        let options = (!unmet.is_empty()).then(|| {
            let unmet = shown(unmet.join(","));
            format!(
                "this mount shares the daemon of {first} and its options, so {unmet} has no effect"
            )
        });
        let is_scanned = ["rules", "clamd"]
            .iter()
            .any(|name| status.options.get(*name).is_some_and(|value| value != "off"));
        let scan = (is_scanned && status.fstype.as_deref() == Some("btrfs"))
            .then(|| format!("the virus scan sees only the files that are under {first}"));
        options.into_iter().chain(scan).collect()
    }
}
