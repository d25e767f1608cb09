//! Mounts the user's file system, with the options that are passed on to it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use rustix::io::Errno;
use rustix::mount::{FsOpenFlags, fsconfig_set_flag, fsconfig_set_string, fsopen};

use crate::host::mounting;
use crate::service::options::{Options, Usage, split_option, unknown_option};
use crate::text::{cause, shown};

/// The longest name or value that the kernel takes singly.
const PARAMETER_LIMIT: usize = 255;

/// `device` is the user's, for messages; `source` is the loop device over it.
pub fn mount(
    device: &Path,
    source: &Path,
    dir: &Path,
    fstype: &str,
    options: &Options,
) -> Result<()> {
    if !mounting::has_helper(fstype) {
        return mounting::mount(device, source, dir, fstype, (options.flags, &options.file_system));
    }
    let flags = ["defaults"].into_iter().chain(options.flag_names()).map(OsString::from);
    let all = Vec::from_iter(flags.chain(options.file_system.clone()));
    mounting::mount_by_helper(device, source, dir, fstype, &all)
}

/// Asks the driver about each of its options, so that a refusal can name the one at fault.
/// With `sloppy`, those that it does not know are dropped instead. A mount helper judges its own.
pub fn validate_options(fstype: &str, options: &mut Options) -> Result<()> {
    if mounting::has_helper(fstype) {
        return Ok(());
    }
    let context = fsopen(fstype, FsOpenFlags::FSOPEN_CLOEXEC).map_err(|errno| match errno {
        Errno::NODEV => anyhow!("this kernel cannot mount {}; check fstype=", shown(fstype)),
        _ => anyhow!("cannot mount {}: {}; it takes root", shown(fstype), cause(errno)),
    })?;
    for option in std::mem::take(&mut options.file_system) {
        let verdict = match split_option(&option) {
            (_, Some(value)) if value.len() > PARAMETER_LIMIT => Ok(()),
            (name, Some(value)) => fsconfig_set_string(&context, name, value),
            (name, None) => fsconfig_set_flag(&context, name),
        };
        let Err(errno) = verdict else {
            options.file_system.push(option);
            continue;
        };
        let mut message = [0; 512];
        let len = rustix::io::read(&context, &mut message).unwrap_or(0);
        // The message starts with a letter for its severity.
        let said = message.get(2..len).map(|said| shown(OsStr::from_bytes(said.trim_ascii())));
        let said = said.unwrap_or_else(|| cause(errno));
        if !said.contains("Unknown parameter") {
            bail!(Usage(format!("{fstype} refuses the option {}: {said}", shown(option))));
        } else if !options.sloppy {
            bail!(unknown_option(&option, &format!("lullfs or {fstype}")));
        }
    }
    Ok(())
}
