//! Starts this very program again, as one of the processes that a daemon keeps apart from itself.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

/// A helper knows its role by the name that it is started under, which `ps` shows.
const PREFIX: &str = "lullfs: ";

/// It works even after the program's file has been replaced by an upgrade.
pub fn command(role: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(format!("{PREFIX}{role}")).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// Does a helper's whole work if this process is one. Every `main` that can mount begins with it.
pub fn run_if_helper() -> Option<ExitCode> {
    let name = std::env::args_os().next()?;
    let role = name.to_str()?.strip_prefix(PREFIX)?;
    // The daemon's privileges in a shortage of memory are inherited, and are not for helpers.
    let _ = crate::daemon::kernel::priority::set_io_flusher(false);
    match role {
        // It may have frozen the file system.
        "mirror" => crate::daemon::kernel::priority::expose_to_oom_killer(std::process::id()),
        _ => crate::daemon::kernel::priority::offer_to_oom_killer(),
    }
    if let Ok(name) = std::ffi::CString::new(format!("lullfs-{role}")) {
        let _ = rustix::thread::set_name(&name);
    }
    let code = |worked| if worked { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    Some(match role {
        "mirror" => crate::daemon::mirror::run_helper(),
        "scan" => code(super::scanner::serve().is_ok()),
        "victims" => crate::daemon::victims::search(),
        "yara" => code(super::engines::yara::serve().is_ok()),
        _ => ExitCode::FAILURE,
    })
}
