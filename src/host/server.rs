//! Starts a background process that holds nothing of its caller's, and waits for it to end.
//!
//! Whatever serves a FUSE file must be a process apart from whatever uses the file. Killed while
//! it waited for its own answer, one process could never close the connection and end the wait.

use std::io::{self, BufReader, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, WaitOptions, pidfd_open, waitpid};

use super::lines;

const MESSAGE_LIMIT: u64 = 1 << 16;

/// Warnings for the user, or why the server cannot run.
type Greeting = Result<Vec<String>, String>;

/// A process that can be waited for, whoever started it.
pub struct Process(OwnedFd);

impl Process {
    pub fn open(pid: Pid) -> io::Result<Self> {
        Ok(Self(pidfd_open(pid, PidfdFlags::empty())?))
    }

    /// Returns whether it ended within `limit`.
    pub fn wait(&self, limit: Duration) -> bool {
        let start = Instant::now();
        loop {
            let left = Timespec::try_from(limit.saturating_sub(start.elapsed())).ok();
            match poll(&mut [PollFd::new(&self.0, PollFlags::IN)], left.as_ref()) {
                Err(Errno::INTR) => {}
                ready => return ready == Ok(1),
            }
        }
    }
}

/// The starter's handle on a server. Dropping it leaves the server running.
pub struct Server {
    pid: Pid,
    process: Process,
    channel: UnixStream,
    pub warnings: Vec<String>,
}

/// The server's line to its starter.
pub struct Starter(UnixStream);

impl Server {
    /// Runs `serve` in a copy of this process, and returns once it has called `Starter::ready`.
    /// `keep` lists every descriptor that `serve` captures; the copy closes all others.
    pub fn start(keep: &[RawFd], serve: impl FnOnce(&Starter) -> Result<()>) -> Result<Self> {
        await_single_thread()?;
        let (channel, far_end) = UnixStream::pair()?;
        // SAFETY: there is no other thread, so the copy finds no lock held.
        let forked = unsafe { libc::fork() };
        if forked < 0 {
            return Err(io::Error::last_os_error()).context("cannot start the daemon");
        }
        let Some(pid) = Pid::from_raw(forked) else {
            let starter = Starter(far_end);
            // Unwinding would drop the caller's values, and undo the caller's work.
            std::panic::set_hook(Box::new(|_| std::process::abort()));
            let result = leave_caller(&[keep, &[starter.0.as_raw_fd()]].concat())
                .and_then(|()| serve(&starter));
            if let Err(error) = &result {
                let _ = starter.greet(&Err(format!("{error:#}")));
            }
            // SAFETY: it has no precondition. Unlike `exit`, it runs none of the caller's hooks.
            unsafe { libc::_exit(i32::from(result.is_err())) }
        };
        drop((serve, far_end));
        let mut server = Self { pid, process: Process::open(pid)?, channel, warnings: Vec::new() };
        let greeting: Greeting = lines::read(&mut BufReader::new(&server.channel), MESSAGE_LIMIT)
            .unwrap_or_else(|_| Err("the daemon ended before it was ready".to_owned()));
        server.warnings = greeting.map_err(|message| {
            server.wait(Duration::from_secs(10));
            anyhow!(message)
        })?;
        Ok(server)
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw_nonzero().get() as u32
    }

    /// Leaves a note for `Starter::note`.
    pub fn tell(&self, note: &str) {
        let _ = (&self.channel).write_all(note.as_bytes());
    }

    /// Returns whether it ended within `limit`.
    pub fn wait(&self, limit: Duration) -> bool {
        let ended = self.process.wait(limit);
        let _ = waitpid(Some(self.pid), WaitOptions::NOHANG);
        ended
    }
}

impl Starter {
    /// Fails if the starter has gone.
    pub fn ready(&self, warnings: Vec<String>) -> io::Result<()> {
        self.greet(&Ok(warnings))
    }

    fn greet(&self, greeting: &Greeting) -> io::Result<()> {
        lines::write(&self.0, greeting)
    }

    /// What the starter has told so far.
    pub fn note(&self) -> String {
        let mut note = Vec::new();
        if self.0.set_nonblocking(true).is_ok() {
            let _ = (&self.0).take(MESSAGE_LIMIT).read_to_end(&mut note);
        }
        String::from_utf8_lossy(&note).into_owned()
    }
}

/// A thread that has been joined stays listed for a moment.
fn await_single_thread() -> Result<()> {
    for _ in 0..1000 {
        if std::fs::read_dir("/proc/self/task").context("/proc is not mounted")?.count() == 1 {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    bail!("a daemon can only be started by a process with one thread")
}

fn leave_caller(keep: &[RawFd]) -> Result<()> {
    rustix::process::setsid()?;
    rustix::process::chdir("/")?;
    let null = rustix::fs::open("/dev/null", OFlags::RDWR, Mode::empty()).context("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    drop(null);
    let open: Vec<RawFd> = std::fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for fd in open.into_iter().filter(|fd| *fd > 2 && !keep.contains(fd)) {
        // SAFETY: its owner is in a frame that this process never returns to, or was the listing.
        unsafe { libc::close(fd) };
    }
    Ok(())
}
