//! The start of the processes that a daemon keeps apart from itself.

use std::ffi::CString;
use std::process::ExitCode;

use crate::kernel::{helper, priority};
use crate::{daemon, scan, scanner};

/// Does a helper's whole work if this process is one. Every `main` that can mount begins with it.
pub fn run_if_helper() -> Option<ExitCode> {
    let role = helper::role()?;
    // The daemon's privileges in a shortage of memory are inherited, and are not for helpers.
    let _ = priority::set_io_flusher(false);
    match role.as_str() {
        // It may have frozen the file system.
        "mirror" => priority::expose_to_oom_killer(std::process::id()),
        _ => priority::offer_to_oom_killer(),
    }
    if let Ok(name) = CString::new(format!("lullfs-{role}")) {
        let _ = rustix::thread::set_name(&name);
    }
    let code = |worked| if worked { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    Some(match role.as_str() {
        "mirror" => daemon::mirror::run_helper(),
        "scan" => code(scanner::serve().is_ok()),
        "victims" => daemon::victims::search(),
        "yara" => code(scan::engines::yara::serve().is_ok()),
        _ => ExitCode::FAILURE,
    })
}
