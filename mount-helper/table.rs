//! What fstab says of a mount beyond what mount(8) and fsck(8) pass on.

use std::ffi::OsString;

use lullfs::host::fstab::{Fstab, Line};
use lullfs::service::options::daemon_options;

/// The lines of one device share a daemon, and any of them may be mounted first. So the daemon's
/// options on each hold for all, unless `line` says otherwise.
pub fn shared_options(fstab: &Fstab, line: &Line) -> Vec<OsString> {
    let others = fstab.of_lullfs().filter(|other| other.source == line.source && *other != line);
    others.flat_map(|other| daemon_options(&other.options)).collect()
}

/// All the options that `line` is mounted with.
pub fn options_of(fstab: &Fstab, line: &Line) -> Vec<OsString> {
    let subtype = line.fstype.strip_prefix("lullfs.").map(|name| format!("fstype={name}").into());
    subtype.into_iter().chain(shared_options(fstab, line)).chain([line.options.clone()]).collect()
}
