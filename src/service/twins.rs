//! Warns for as long as the mounted disk could be mistaken for a copy of it, or may be one.

use std::io;

use super::site::Site;
use super::{Preparation, Service};
use crate::host::device::SysBlock;
use crate::host::twins;
use crate::protocol::Status;
use crate::text::shown;

pub struct TwinsService {
    site: Site,
    /// Those that were found by reading every disk. With udev, they are looked up afresh.
    probed: Vec<SysBlock>,
}

fn warning(twins: &[SysBlock]) -> Option<String> {
    let (names, way_out) = (twins::names(twins), twins::WAY_OUT);
    (!twins.is_empty()).then(|| {
        format!("this file system's UUID is also on {names}, so a mount by UUID= may get a stale copy; {way_out}")
    })
}

impl Service for TwinsService {
    type Options = ();
    type Prepared = Vec<SysBlock>;

    fn prepare(mount: &mut Preparation) -> anyhow::Result<Vec<SysBlock>> {
        let Some((own, uuid)) = mount.device.sys().zip(mount.uuid) else { return Ok(Vec::new()) };
        let unused = mount.folder.filter(|folder| !folder.was_served());
        if let Some(other) = unused.and_then(|own| own.lookalikes().find(|it| it.was_served())) {
            mount.warnings.push(format!(
                "this file system was last served from another disk, that of {}; if {} is a copy, \
                 such as a mirror, it lacks all that was written since it was made",
                shown(other.path()),
                shown(mount.device.path())
            ));
        }
        let twins = twins::of(own, uuid, mount.options.is_named_by_contents);
        mount.notices.extend(warning(&twins));
        Ok(if twins::has_udev() { Vec::new() } else { twins })
    }

    fn start(site: Site, probed: Vec<SysBlock>) -> io::Result<Self> {
        Ok(Self { site, probed })
    }

    fn describe(&self, status: &mut Status) {
        let Some((own, uuid)) = self.site.device.sys().zip(self.site.uuid.as_ref()) else { return };
        let mut twins = twins::of(own, uuid, false);
        twins.extend(self.probed.iter().filter(|disk| disk.size().is_some()).cloned());
        status.warnings.extend(warning(&twins));
    }
}
