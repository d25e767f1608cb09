//! The start of the processes that services keep apart from the daemon.

use std::ffi::CString;
use std::process::ExitCode;

use crate::host::{helper, priority};

/// A kind of helper process.
pub struct Role {
    /// As given to `helper::command`.
    pub name: &'static str,
    /// Whether the out-of-memory killer should end it before any other process.
    pub is_expendable: bool,
    /// Its whole life. Returns whether that went well.
    pub run: fn() -> bool,
}

/// Does a helper's whole work if this process is one. Every `main` that can mount begins with it.
pub fn run_if_helper() -> Option<ExitCode> {
    let name = helper::role()?;
    let Some(role) = super::roles().find(|role| role.name == name) else {
        return Some(ExitCode::FAILURE);
    };
    // The daemon's privileges in a shortage of memory are inherited, and are not for helpers.
    let _ = priority::set_io_flusher(false);
    match role.is_expendable {
        true => priority::offer_to_oom_killer(),
        false => priority::expose_to_oom_killer(std::process::id()),
    }
    if let Ok(name) = CString::new(format!("lullfs-{name}")) {
        let _ = rustix::thread::set_name(&name);
    }
    Some(if (role.run)() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
