//! A scratch folder and a mount namespace for each test, which clean up after it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};

use lullfs::client::{Client, Status, TaskStatus};
use lullfs::host::device::SysBlock;
use lullfs::host::loop_device::HiddenMount;
use lullfs::host::mount_table::Mount;
use lullfs::host::mounting::system_program;
use lullfs::host::server::Process;
use rustix::mount::{MountPropagationFlags, UnmountFlags, mount_change, unmount};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{UnshareFlags, unshare_unsafe};

pub const LULLFS: &str = env!("CARGO_BIN_EXE_lullfs");
pub const PATIENCE: Duration = Duration::from_secs(90);
pub const NOBODY: u32 = 65534;

static MACHINE: RwLock<()> = RwLock::new(());

/// Makes a `Site`, or leaves the test if the machine lacks what it takes or one of the tools.
/// With `alone`, no other site is in use at the same time.
macro_rules! site {
    (alone) => {
        $crate::harness::site!(@ true,)
    };
    (@ $alone:expr, $($tool:expr),*) => {
        match $crate::harness::Site::new($alone, &["mkfs.ext4", $($tool),*]) {
            Ok(site) => site,
            Err(lack) => return $crate::harness::skip(&lack),
        }
    };
    ($($tool:expr),*) => {
        $crate::harness::site!(@ false, $($tool),*)
    };
}
pub(crate) use site;

pub fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "CI may skip nothing: {reason}");
    // Writing directly gets past the capture of a passing test's output.
    let test = std::thread::current();
    let _ = writeln!(std::io::stderr(), "skipped {}: {reason}", test.name().unwrap_or("a test"));
}

/// The turn lasts until the result is dropped.
pub fn take_turn(alone: bool) -> Box<dyn Sync> {
    match alone {
        true => Box::new(MACHINE.write().unwrap_or_else(PoisonError::into_inner)),
        false => Box::new(MACHINE.read().unwrap_or_else(PoisonError::into_inner)),
    }
}

/// How a command ended.
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).expect("output is text");
        Self { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.err);
        assert!(words.iter().all(|word| self.err.contains(word)), "{words:?} in {}", self.err);
    }
}

/// Commands run in its folder, which has the mount points `m` and `n`.
pub struct Site {
    pub root: PathBuf,
    _folder: tempfile::TempDir,
    _turn: Box<dyn Sync>,
}

impl Site {
    pub fn new(alone: bool, tools: &[&str]) -> Result<Self, String> {
        let turn = take_turn(alone);
        // SAFETY: no descriptor passes between tests. Otherwise a fork in one would hold the files of
        // all the others for a moment, and make their mounts busy.
        unsafe { unshare_unsafe(UnshareFlags::FILES) }.unwrap();
        HiddenMount::new().map_err(|error| error.to_string())?;
        for tool in tools {
            system_program(tool).arg("-V").output().map_err(|_| format!("{tool} is missing"))?;
        }
        // SAFETY: only this thread's view of the mounts becomes its own.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }
            .map_err(|errno| format!("no mount namespace: {errno}"))?;
        mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        // Copies of the machine's own lullfs mounts would be listed, and keep their daemons alive.
        for other in Client::all().unwrap() {
            if !root.starts_with(other.dir()) && !Path::new(LULLFS).starts_with(other.dir()) {
                let _ = unmount(other.dir(), UnmountFlags::DETACH);
            }
        }
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        ["m", "n"].into_iter().for_each(|dir| fs::create_dir(root.join(dir)).unwrap());
        Ok(Self { root, _folder: folder, _turn: turn })
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// With a time limit.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.command_for(180, program)
    }

    pub fn command_for(&self, seconds: u64, program: impl AsRef<OsStr>) -> Command {
        let mut command = system_program("timeout");
        command
            .args(["--foreground", "-sKILL", &seconds.to_string()])
            .arg(program)
            .current_dir(&self.root);
        command
    }

    /// `line` is split at spaces.
    pub fn run(&self, line: &str) -> Ran {
        let mut words = line.split(' ');
        let program = words.next().map(|name| if name == "lullfs" { LULLFS } else { name });
        Ran::of(self.command(program.unwrap()).args(words))
    }

    /// Runs lullfs without root, from a copy that anyone can reach.
    pub fn as_nobody(&self, arguments: &str) -> Ran {
        if !self.path("lullfs").exists() {
            Ran::of(self.command("install").args([LULLFS, "lullfs"])).ok();
        }
        let mut command = self.command("./lullfs");
        Ran::of(
            command.args(arguments.split(' ')).uid(NOBODY).gid(NOBODY).env("PATH", "/usr/bin:/bin"),
        )
    }

    pub fn blank(&self, name: &str, bytes: u64) {
        File::create(self.path(name)).unwrap().set_len(bytes).unwrap();
    }

    pub fn ext4(&self, name: &str, mib: u64) {
        self.blank(name, mib << 20);
        self.run(&format!("mkfs.ext4 -q -b4096 -Elazy_itable_init=0 {name}")).ok();
    }

    /// `arguments` are the device, the folder and any options.
    pub fn try_mount(&self, arguments: &str) -> Ran {
        self.run(&format!("lullfs mount -o state=state,learn=off {arguments}"))
    }

    #[track_caller]
    pub fn mount(&self, arguments: &str) {
        self.try_mount(arguments).ok();
    }

    pub fn status(&self, dir: &str) -> Status {
        Client::at(self.path(dir)).unwrap().status().unwrap()
    }

    pub fn scrub(&self, dir: &str) -> TaskStatus {
        self.status(dir).engine.tasks.remove("scrub").unwrap()
    }

    pub fn daemon(&self, dir: &str) -> Daemon {
        let pid = Pid::from_raw(self.status(dir).pid as i32).unwrap();
        Daemon { pid, process: Process::open(pid).unwrap() }
    }

    /// A simulated disk, with the options of `lullfs-bench disk`.
    pub fn disk(&self, options: &str) -> Disk {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lullfs-bench"));
        // A real drive's seven seconds for each failed read would only make the tests wait.
        let recovery = (!options.contains("--recovery")).then_some("--recovery=60ms");
        command.arg("disk").args(recovery).args(options.split(' ')).current_dir(&self.root);
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let path = BufReader::new(child.stdout.take().unwrap()).lines().next();
        Disk { path: path.and_then(Result::ok).unwrap_or_default(), child, root: self.root.clone() }
    }

    /// An attribute, such as `queue/rotational`, of the loop device that `dir` is mounted from.
    pub fn attribute(&self, dir: &str, name: &str) -> String {
        let tag = Mount::holding(&self.path(dir)).unwrap().0.tag().unwrap();
        tag.loop_device().unwrap().read(name).unwrap()
    }

    /// Processes that wait for a hung daemon cannot be killed, so this cuts its connection instead.
    pub fn unless_it_hangs<T>(&self, dir: &str, work: impl FnOnce() -> T) -> T {
        let (done, ended) = std::sync::mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                if ended.recv_timeout(PATIENCE * 2)
                    == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
                {
                    self.cut_connection(dir);
                }
            });
            let result = work();
            drop(done);
            result
        })
    }

    fn cut_connection(&self, dir: &str) {
        let tag = Mount::holding(&self.path(dir)).unwrap().0.tag().unwrap();
        let socket = std::os::unix::net::UnixStream::connect_addr(&tag.address().unwrap()).unwrap();
        let pid = rustix::net::sockopt::socket_peercred(socket).unwrap().pid.as_raw_nonzero();
        self.run("mount -t fusectl fusectl n").ok();
        for about in fs::read_dir(format!("/proc/{pid}/fdinfo"))
            .unwrap()
            .flat_map(|fd| fs::read_to_string(fd?.path()))
        {
            if let Some(number) =
                about.lines().find_map(|line| line.strip_prefix("fuse_connection:"))
            {
                fs::write(self.path("n").join(number.trim()).join("abort"), "1").unwrap();
            }
        }
    }

    /// Runs `lullfs setup` under `root`, and lays its sbin over the machine's, for this test alone.
    pub fn install(&self) {
        self.run("lullfs setup --root root").ok();
        self.run("mount --no-mtab -t tmpfs tmpfs /run").ok();
        let layers = format!("lowerdir={}:/sbin", self.path("root/sbin").display());
        self.run(&format!("mount -t overlay -o {layers} overlay /sbin")).ok();
    }

    pub fn is_mounted(&self, dir: &str) -> bool {
        Mount::all().unwrap().iter().any(|mount| mount.point == self.path(dir))
    }

    /// Whether a daemon or a loop device of lullfs's remains for `device`.
    pub fn has_remains_of(&self, device: &str) -> bool {
        let tag = lullfs::host::mount_table::Tag::new(&self.path(device).metadata().unwrap());
        let tag = tag.unwrap().to_string();
        let prefix = &tag[..=tag.rfind('-').unwrap()];
        let mut files = SysBlock::all().filter_map(|device| device.backing_file());
        files.any(|file| file.to_string_lossy().contains(prefix))
            || String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).contains(prefix)
    }

    /// Writes files of many sizes, which `check_files` knows by `seed`.
    pub fn write_files(&self, dir: &str, seed: u64) {
        for (name, contents) in files(seed) {
            fs::write(self.path(dir).join(name), contents).unwrap();
        }
    }

    #[track_caller]
    pub fn check_files(&self, dir: &str, seed: u64) {
        for (name, contents) in files(seed) {
            assert!(fs::read(self.path(dir).join(&name)).unwrap() == contents, "{name} differs");
        }
    }
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn files(seed: u64) -> impl Iterator<Item = (String, Vec<u8>)> {
    (0..46).map(move |index| {
        let len = (1 << (index / 2)) + index as usize;
        (format!("{seed}-{index}"), random_bytes(seed << 8 | index, len))
    })
}

fn unmount_all_under(root: &Path) {
    for mount in Mount::all().unwrap().iter().rev().filter(|mount| mount.point.starts_with(root)) {
        let _ = unmount(&mount.point, UnmountFlags::DETACH);
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let clients = Client::all().unwrap_or_default().into_iter();
        clients
            .filter(|client| client.dir().starts_with(&self.root))
            .for_each(|client| drop(client.unmount()));
        unmount_all_under(&self.root);
    }
}

/// A loop device of the test's.
pub struct Loop(pub String);

impl Loop {
    pub fn over(site: &Site, arguments: &str) -> Self {
        Self(site.run(&format!("losetup -f --show {arguments}")).ok().trim().to_owned())
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = system_program("losetup").args(["--detach", &self.0]).output();
    }
}

pub struct Daemon {
    pub pid: Pid,
    process: Process,
}

impl Daemon {
    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid, signal).unwrap();
    }

    #[track_caller]
    pub fn await_end(&self) {
        assert!(self.process.wait(PATIENCE), "the daemon is still there");
    }
}

pub struct Disk {
    pub path: String,
    child: Child,
    root: PathBuf,
}

impl Disk {
    /// The process that serves it.
    pub fn server(&self) -> i32 {
        let stat = |entry: fs::DirEntry| fs::read_to_string(entry.path().join("stat")).ok();
        let is_child = |line: &String| {
            line.rsplit_once(") ").unwrap().1.split(' ').nth(1)
                == Some(&self.child.id().to_string())
        };
        let line =
            fs::read_dir("/proc").unwrap().flatten().filter_map(stat).find(is_child).unwrap();
        line.split(' ').next().unwrap().parse().unwrap()
    }

    /// A field of the kernel's statistics, counted from 1 as in its documentation.
    pub fn statistic(&self, field: usize) -> u64 {
        let line = SysBlock::named(&self.path["/dev/".len()..]).unwrap().read("stat").unwrap();
        line.split_whitespace().nth(field - 1).unwrap().parse().unwrap()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        unmount_all_under(&self.root);
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}
