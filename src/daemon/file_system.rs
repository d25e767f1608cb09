//! The options that a mount passes on to its file system.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, anyhow, bail};
use rustix::io::Errno;
use rustix::mount::{FsOpenFlags, fsconfig_set_flag, fsconfig_set_string, fsopen};

use crate::service::options::{Options, Usage, split_option, unknown_option};
use crate::text::{cause, shown};

/// The longest name or value that the kernel takes singly.
const PARAMETER_LIMIT: usize = 255;

/// Asks the driver about each of its options, so that a refusal can name the one at fault.
/// With `sloppy`, those that it does not know are dropped instead.
pub fn validate_options(fstype: &str, options: &mut Options) -> Result<()> {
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
