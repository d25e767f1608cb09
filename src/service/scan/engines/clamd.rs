//! Has a ClamAV daemon scan files, and finds out what it would pass without scanning.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use rustix::net::sockopt::{Timeout, set_socket_timeout, socket_peercred};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::{Case, OVERLAP, Outcome, is_timeout, rules};
use crate::host::stamp::digest;
use crate::service::scan::listing::{Obstacle, Trouble};
use crate::text::{cause, parse_size, shown};

const TIMEOUT: Duration = Duration::from_secs(5);
const CHUNK: u64 = 256 << 10;
const REPLY_LIMIT: u64 = 4096;
/// clamd's own limit since release 0.105, and the lowest that releases or distributions come with.
const USUAL_LIMIT: u64 = 100 << 20;
const LOWEST_LIMIT: u64 = 25 << 20;
/// It scans no more than this, whatever it is told.
const HIGHEST_LIMIT: u64 = (2 << 30) - 3;
/// Where an ISO 9660 or UDF image says what it is.
const DISC_MARK_AT: u64 = 0x8001;
const CONFIGURATIONS: [&str; 4] = [
    "/etc/clamav/clamd.conf",
    "/etc/clamd.d/scan.conf",
    "/etc/clamd.conf",
    "/usr/local/etc/clamd.conf",
];
/// How the names of its files of signatures end.
const DATABASES: &str = "cvd cld cud hdb hsb hdu hsu mdb msb mdu msu ndb ndu ldb ldu idb cdb crb cbc \
                         ftm fp sfp ign ign2 pdb gdb wdb pwdb yar yara imp cat db sdb zmd rmd ioc";

const SILENT: &str = "clamd passes what is over its limits inside an archive as clean; put \
                      `AlertExceedsMax yes` in clamd.conf, and restart it";
const PRIVILEGED: &str =
    "clamd parses files as root; put `User clamav` in clamd.conf, and restart it";
const EXPOSED: &str = "any user could take clamd's socket while it is down, and be sent every file; \
                       keep it in a folder that others cannot write to";

/// What is known of a running clamd.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    version: String,
    /// The largest file that it scans.
    pub limit: u64,
    /// A digest of its folder of signatures, and how many bytes that holds.
    pub database: (u64, u64),
    settings: String,
    /// What is unsafe about how it is set up.
    pub warnings: Vec<&'static str>,
    /// Its process, and the configuration that it had when it was first met.
    configured: (Option<PathBuf>, Option<String>),
}

impl Probe {
    pub fn digest(&self) -> u64 {
        let Self { version, limit, database, settings, .. } = self;
        digest([format!("{version} {limit} {database:?} {settings}")]).max(2)
    }
}

/// A connection with a deadline for all of it.
struct Call {
    stream: UnixStream,
    deadline: Instant,
}

impl Call {
    fn new(socket: &Path, command: &str, limit: Duration) -> io::Result<Self> {
        let (family, kind) = (AddressFamily::UNIX, SocketType::STREAM);
        let stream = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?;
        // Or else it would wait for ever behind a full queue.
        set_socket_timeout(&stream, Timeout::Send, Some(limit))?;
        rustix::net::connect(&stream, &SocketAddrUnix::new(socket)?)?;
        let call = Self { stream: stream.into(), deadline: Instant::now() + limit };
        call.say(format!("z{command}\0").as_bytes()).map(|()| call)
    }

    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(io::ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }

    fn say(&self, bytes: &[u8]) -> io::Result<()> {
        self.stream.set_write_timeout(self.time_left()?)?;
        (&self.stream).write_all(bytes)
    }

    fn reply(&self) -> io::Result<String> {
        let mut reply = Vec::new();
        self.stream.set_read_timeout(self.time_left()?)?;
        BufReader::new((&self.stream).take(REPLY_LIMIT)).read_until(0, &mut reply)?;
        match reply.strip_suffix(b"\0").unwrap_or(&reply).trim_ascii() {
            [] => Err(io::Error::other("it hung up")),
            reply => Ok(shown(OsStr::from_bytes(reply))),
        }
    }
}

fn silence(socket: &Path, error: io::Error) -> Trouble {
    match is_timeout(&error) {
        true => Trouble::new(Obstacle::Timeout, format!("clamd at {} timed out", shown(socket))),
        false => {
            let reason = format!("clamd at {} is down: {}", shown(socket), cause(error));
            Trouble::new(Obstacle::Engine, reason)
        }
    }
}

/// Its socket tells nothing of its limits, so they are read from its configuration.
pub fn probe(socket: &Path, limit: Option<u64>, earlier: Option<&Probe>) -> Result<Probe, Trouble> {
    let ask = || -> io::Result<_> {
        let call = Call::new(socket, "VERSION", TIMEOUT)?;
        Ok((call.reply()?, socket_peercred(&call.stream).ok()))
    };
    let (version, peer) = ask().map_err(|error| silence(socket, error))?;
    let process = peer.map(|peer| PathBuf::from(format!("/proc/{}", peer.pid.as_raw_nonzero())));
    // It reads the file only as it starts. Where systemd holds the socket, a restart does not show.
    let is_same = |at: &&Probe| at.configured.0 == process && process != Some("/proc/1".into());
    let settings = match earlier.filter(is_same) {
        Some(earlier) => earlier.configured.1.clone(),
        None => configuration(process.as_deref(), socket),
    };
    let alerts = |text| {
        setting(text, "AlertExceedsMax").is_some_and(|on| ["yes", "true", "1"].contains(&on))
    };
    let found = settings.as_deref().map_or(LOWEST_LIMIT, |text| limit_in(text, &version));
    let folder = |text| setting(text, "DatabaseDirectory").unwrap_or("/var/lib/clamav");
    let entries = settings.as_deref().and_then(|text| fs::read_dir(folder(text)).ok());
    let mut files: Vec<_> = entries.into_iter().flatten().flatten().map(|at| at.path()).collect();
    files.retain(|path| {
        let counts = |ending: &OsStr| DATABASES.split(' ').any(|known| ending == known);
        path.extension().is_some_and(counts) && path.is_file()
    });
    files.sort();
    let bytes = files.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
    let bearing =
        |line: &&str| ["Max", "Scan", "Alert", "Detect"].iter().any(|at| line.starts_with(at));
    let dangers = [
        (settings.as_deref().is_some_and(|text| !alerts(text)), SILENT),
        (process.as_deref().is_some_and(runs_as_root), PRIVILEGED),
        (is_open_to_all(socket), EXPOSED),
    ];
    Ok(Probe {
        version,
        limit: limit.unwrap_or(found),
        database: (rules::outline(&files), bytes),
        settings: settings.iter().flat_map(|text| text.lines().filter(bearing)).collect(),
        warnings: dangers
            .into_iter()
            .filter_map(|(is_so, warning)| is_so.then_some(warning))
            .collect(),
        configured: (process, settings.clone()),
    })
}

/// Where systemd holds the socket, the process behind it is not known.
fn runs_as_root(process: &Path) -> bool {
    let status = fs::read_to_string(process.join("status")).unwrap_or_default();
    process != Path::new("/proc/1") && status.contains("\nUid:\t0\t0\t")
}

fn is_open_to_all(socket: &Path) -> bool {
    let folder = fs::canonicalize(socket).and_then(|socket| socket.with_file_name("").metadata());
    folder.is_ok_and(|folder| folder.mode() & 0o002 != 0)
}

/// The file that the process was given, or else a usual one that names the same socket.
fn configuration(process: Option<&Path>, socket: &Path) -> Option<String> {
    let read = |path: &Path| {
        let (file, mut text) = (File::open(Some(path).filter(|at| at.is_file())?).ok()?, vec![]);
        file.take(1 << 20).read_to_end(&mut text).ok()?;
        Some(String::from_utf8_lossy(&text).into_owned())
    };
    let given = process.and_then(|process| {
        let line = read(&process.join("cmdline"))?;
        let mut words = line.split('\0');
        let name = loop {
            match words.next()? {
                "-c" | "--config-file" => break words.next()?,
                word => match word.strip_prefix("--config-file=").or(word.strip_prefix("-c")) {
                    Some(name) => break name,
                    None => continue,
                },
            }
        };
        // It may be in a container.
        let base = process.join(if name.starts_with('/') { "root" } else { "cwd" });
        read(&base.join(name.trim_start_matches('/')))
    });
    let is_its = |text: &String| {
        let named = setting(text, "LocalSocket").and_then(|path| fs::canonicalize(path).ok());
        named.is_some() && named == fs::canonicalize(socket).ok()
    };
    let given = given.filter(|text| setting(text, "LocalSocket").is_some());
    given.or_else(|| CONFIGURATIONS.iter().filter_map(|path| read(path.as_ref())).find(is_its))
}

/// Of a setting that is given twice, clamd takes the first.
fn setting<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.trim().split_once([' ', '\t']));
    pairs.find(|(key, _)| *key == name).map(|(_, value)| value.trim().trim_matches('"'))
}

pub fn limit_in(text: &str, version: &str) -> u64 {
    let usual = if version.starts_with("ClamAV 0.") { LOWEST_LIMIT } else { USUAL_LIMIT };
    let limits = [("MaxFileSize", usual), ("MaxScanSize", 4 * usual), ("StreamMaxLength", usual)];
    let value = |(name, usual)| match setting(text, name) {
        None => usual,
        Some(text) => match parse_size(text.split([' ', '#']).next().unwrap_or_default()) {
            Ok(size) if size.0 == 0 => HIGHEST_LIMIT,
            size => size.map_or(LOWEST_LIMIT, |size| size.0),
        },
    };
    limits.map(value).into_iter().fold(HIGHEST_LIMIT, u64::min)
}

/// Has it load its signatures again, as it would by itself within ten minutes.
pub fn reload(socket: &Path) {
    let _ = Call::new(socket, "RELOAD", TIMEOUT).and_then(|call| call.reply());
}

/// A file over `limit` is still searched, in parts, but it cannot count as fully scanned.
pub fn scan(socket: &Path, limit: u64, arena: &File, case: &Case, time: Duration) -> Outcome {
    let mut outcome = Outcome::default();
    let (deadline, part) = (Instant::now() + time, limit.max(CHUNK));
    for start in (0..case.slot.len).step_by((part - OVERLAP.min(part / 4)) as usize) {
        let end = case.slot.len.min(start + part);
        let left = deadline.saturating_duration_since(Instant::now()).max(Duration::from_millis(1));
        outcome.add(match send(socket, arena, case.slot.at + start..case.slot.at + end, left) {
            Ok(reply) => understand(&reply),
            Err(error) => silence(socket, error).into(),
        });
        if end == case.slot.len || outcome.trouble.is_some() {
            break;
        }
    }
    if case.size > limit {
        let reason = format!("it is over clamd's size limit of {}", HumanBytes(limit));
        outcome.add(Trouble::new(Obstacle::Limit, reason).into());
    } else if case.offset == 0 && case.slot.len < case.size && is_container(arena, case) {
        let reason = "it is too large to be scanned whole, and clamd cannot unpack it in pieces";
        outcome.add(Trouble::new(Obstacle::Limit, reason).into());
    }
    outcome
}

/// Whether the file that begins with `case` may hold others: an archive, a program, a disc or mail.
fn is_container(arena: &File, case: &Case) -> bool {
    let (mut head, mut disc) = ([0; 512], [0; 5]);
    let read = |into: &mut [u8], at| arena.read_exact_at(into, case.slot.at + at);
    read(&mut head, 0).and(read(&mut disc, DISC_MARK_AT)).is_err()
        || infer::is_archive(&head)
        || infer::is_app(&head)
        || head.starts_with(b"From ")
        || [b"CD001", b"BEA01"].contains(&&disc)
}

fn send(
    socket: &Path,
    arena: &File,
    part: std::ops::Range<u64>,
    time: Duration,
) -> io::Result<String> {
    let call = Call::new(socket, "INSTREAM", time)?;
    let mut buffer = vec![0; 4 + CHUNK.min(part.end - part.start) as usize];
    let sent = part.clone().step_by(CHUNK as usize).try_for_each(|at| {
        let len = CHUNK.min(part.end - at) as usize;
        buffer[..4].copy_from_slice(&(len as u32).to_be_bytes());
        arena.read_exact_at(&mut buffer[4..4 + len], at)?;
        call.say(&buffer[..4 + len])
    });
    match sent.and_then(|()| call.say(&[0; 4])) {
        Ok(()) => call.reply(),
        // Over its limit, it says so and hangs up. Only an OK would be worthless.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            call.reply().ok().filter(|reply| !reply.ends_with("OK")).ok_or(error)
        }
        Err(error) => Err(error),
    }
}

pub fn understand(reply: &str) -> Outcome {
    let said = reply.strip_prefix("stream: ").unwrap_or(reply);
    let is_limit = said.starts_with("Heuristics.Limits.Exceeded") || said.contains("size limit");
    match said.strip_suffix(" FOUND") {
        _ if said == "OK" => Outcome::default(),
        _ if is_limit => {
            let said = said.trim_end_matches(" FOUND");
            Trouble::new(Obstacle::Limit, format!("it is over a limit of clamd's: {said}")).into()
        }
        Some(name) => Outcome { rules: vec![name.to_owned()], trouble: None },
        None => Trouble::new(Obstacle::Engine, format!("clamd says: {said}")).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_of_its_limits_counts() {
        let limit = |text| limit_in(text, "ClamAV 1.4.3") >> 20;
        assert_eq!(limit("#MaxFileSize 1M\n"), 100);
        assert_eq!(limit("StreamMaxLength 25M\r\nMaxFileSize\t\"2m\"\n"), 2);
        assert_eq!(limit("MaxFileSize 25M\nMaxFileSize 90M\n"), 25);
        assert_eq!(limit("MaxFileSize 0\nStreamMaxLength 4000M\n"), 400);
    }

    #[test]
    fn only_a_plain_ok_is_clean() {
        assert!(understand("stream: OK").trouble.is_none());
        assert_eq!(
            understand("stream: Win.Test.EICAR_HDB-1 FOUND").rules,
            ["Win.Test.EICAR_HDB-1"]
        );
        for reply in [
            "stream: Heuristics.Limits.Exceeded.MaxFileSize FOUND",
            "INSTREAM size limit exceeded. ERROR",
            "stream: Can't allocate memory ERROR",
            "HTTP/1.1 200 OK",
        ] {
            let outcome = understand(reply);
            assert!(outcome.trouble.is_some() && outcome.rules.is_empty(), "{reply}");
        }
    }
}
