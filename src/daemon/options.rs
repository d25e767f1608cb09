//! The options of `mount`, `export` and `set`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::mount::MountFlags;

use super::integrity::IntegrityOptions;
use super::scan::ScanOptions;
use crate::device::IoMethod;
use crate::engine::Settings;
use crate::sched::{Depth, IdleMode};
use crate::text::shown;
use crate::units::Span;

/// What a running mount can change.
const SETTINGS: [&str; 7] = ["slowdown", "max_slowdown", "scrub", "depth", "order", "gaps", "idle"];
/// What is fixed when mounting.
const FIXED: [&str; 5] = ["profile", "state", "fstype", "on_event", "io"];
/// The changeable options whose values are paths.
const PATHS: [&str; 3] = ["rules", "clamd", "quarantine"];
/// What only mount(8) and fstab care about.
const IGNORED: [&str; 15] = [
    "defaults",
    "loop",
    "auto",
    "noauto",
    "_netdev",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "comment",
    "helper",
    "uhelper",
    "iversion",
    "noiversion",
];
/// The options that set and clear each of the kernel's flags.
const FLAGS: [(&str, &str, MountFlags); 13] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
    ("noatime", "atime", MountFlags::NOATIME),
    ("nodiratime", "diratime", MountFlags::NODIRATIME),
    ("relatime", "norelatime", MountFlags::RELATIME),
    ("strictatime", "nostrictatime", MountFlags::STRICTATIME),
    ("lazytime", "nolazytime", MountFlags::LAZYTIME),
    ("nosymfollow", "symfollow", MountFlags::NOSYMFOLLOW),
    ("silent", "loud", MountFlags::SILENT),
];
/// The kernel cuts a file system's options off at a page.
const FILE_SYSTEM_BYTES: usize = 4000;
const PERCENT_LIMIT: f64 = 1000.0;
const PERIOD_LIMITS: (Duration, Duration) =
    (Duration::from_secs(1), Duration::from_secs(3653 * 86_400));

/// A mistake in what was asked for, as opposed to a failure in doing it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

#[derive(Clone, Debug)]
pub struct Options {
    pub settings: Settings,
    /// The options that `settings` was made from, for a remount to apply.
    pub changes: Vec<String>,
    pub profile: Option<PathBuf>,
    pub state: Option<PathBuf>,
    pub fstype: Option<String>,
    pub on_event: Option<PathBuf>,
    pub scan: ScanOptions,
    pub integrity: IntegrityOptions,
    pub io: IoMethod,
    pub flags: MountFlags,
    pub remount: bool,
    pub nofail: bool,
    /// Whether options that nobody knows are dropped, as with `mount -s`.
    pub sloppy: bool,
    /// Every other option.
    pub file_system: Vec<OsString>,
}

impl Options {
    /// Each list is separated by commas, except between double quotes. The last mention wins.
    pub fn parse(lists: &[OsString]) -> Result<Self, Usage> {
        let mut options = Self {
            settings: Settings::default(),
            changes: Vec::new(),
            profile: None,
            state: None,
            fstype: None,
            on_event: None,
            scan: ScanOptions::default(),
            integrity: IntegrityOptions::default(),
            io: IoMethod::default(),
            flags: MountFlags::empty(),
            remount: false,
            nofail: false,
            sloppy: false,
            file_system: Vec::new(),
        };
        for list in lists {
            split_list(list)?.into_iter().try_for_each(|option| options.take(option))?;
        }
        options.settings = changed(Settings::default(), &options.changes)?;
        if options.file_system.iter().map(|option| option.len() + 1).sum::<usize>()
            > FILE_SYSTEM_BYTES
        {
            return Err(Usage(format!(
                "the file system's options exceed {FILE_SYSTEM_BYTES} bytes"
            )));
        }
        Ok(options)
    }

    fn take(&mut self, option: &OsStr) -> Result<(), Usage> {
        let (name, value) = split_option(option);
        let name = &*name.to_string_lossy();
        let text = || value.filter(|value| !value.is_empty()).ok_or_else(|| needs_value(name));
        let path = || {
            let path = std::path::absolute(text()?);
            path.map_err(|error| Usage(format!("{}: {error}", shown(option))))
        };
        let flag = FLAGS.iter().find(|(set, clear, _)| option == *set || option == *clear);
        match (name, flag) {
            (_, Some((set, _, flag))) => self.flags.set(*flag, name == *set),
            ("profile", _) => self.profile = Some(path()?),
            ("state", _) => self.state = Some(path()?),
            ("on_event", _) => self.on_event = Some(path()?),
            ("fstype", _) => self.fstype = Some(shown(text()?)).filter(|name| name != "auto"),
            ("io", _) if text()? == "uring" => self.io = IoMethod::Uring,
            ("io", _) if text()? == "threads" => self.io = IoMethod::Threads,
            ("io", _) => return Err(Usage(format!("{}: write uring or threads", shown(option)))),
            ("remount", _) => self.remount = true,
            ("nofail", _) => self.nofail = true,
            _ if ScanOptions::NAMES.contains(&name) => {
                self.scan.take(name, value).map_err(|reason| refusal(option, &reason))?;
                self.changes.push(anchored(&option.to_string_lossy()));
            }
            _ if IntegrityOptions::NAMES.contains(&name) => {
                self.integrity.take(name, value).map_err(|reason| refusal(option, &reason))?;
            }
            _ if SETTINGS.contains(&name) => {
                self.changes.push(option.to_string_lossy().into_owned());
            }
            _ if IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => {}
            _ => self.file_system.push(option.to_owned()),
        }
        Ok(())
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }
}

fn split_list(list: &OsStr) -> Result<Vec<&OsStr>, Usage> {
    let mut quoted = false;
    let options = list.as_bytes().split(|byte| {
        quoted ^= *byte == b'"';
        *byte == b',' && !quoted
    });
    let options = options.filter(|option| !option.is_empty()).map(OsStr::from_bytes).collect();
    if quoted { Err(Usage(format!("{}: a quote is not closed", shown(list)))) } else { Ok(options) }
}

/// The name, and the value without any quotes around it.
pub fn split_option(option: &OsStr) -> (&OsStr, Option<&OsStr>) {
    let mut parts = option.as_bytes().splitn(2, |byte| *byte == b'=');
    let name = parts.next().unwrap_or_default();
    let value = parts.next().map(|value| match value {
        [b'"', inside @ .., b'"'] => inside,
        plain => plain,
    });
    (OsStr::from_bytes(name), value.map(OsStr::from_bytes))
}

/// Every option that is lullfs's own.
pub fn names() -> impl Iterator<Item = &'static str> {
    SETTINGS.into_iter().chain(fixed())
}

fn fixed() -> impl Iterator<Item = &'static str> {
    [&FIXED, ScanOptions::NAMES, IntegrityOptions::NAMES].into_iter().flatten().copied()
}

fn refusal(option: &OsStr, reason: &str) -> Usage {
    Usage(format!("option {}: {reason}", shown(option)))
}

fn needs_value(name: &str) -> Usage {
    Usage(format!("the option {name} needs a value; write {name}=VALUE"))
}

/// Names `option`, and the known one that it is nearest to.
pub fn unknown_option(option: &OsStr, known_to: &str) -> Usage {
    let name = split_option(option).0.to_string_lossy().to_lowercase();
    let known = names().chain(["nofail", "defaults"]);
    let nearest = known
        .chain(FLAGS.iter().map(|(set, ..)| *set))
        .map(|known| (strsim::osa_distance(&name, known), known))
        .min()
        .filter(|(distance, known)| *distance <= known.len().div_ceil(3));
    let advice = match nearest {
        Some((_, known)) => format!("did you mean {known}?"),
        None => "see `lullfs mount --help`".to_owned(),
    };
    Usage(format!("unknown option {}: not one of {known_to}; {advice}", shown(option)))
}

/// `settings` with all of `changes`, or a refusal of them all.
pub fn changed(mut settings: Settings, changes: &[String]) -> Result<Settings, Usage> {
    let mut limit_given = false;
    for list in changes {
        for option in split_list(list.as_ref())? {
            change(&mut settings, option)?;
            limit_given |= split_option(option).0 == "max_slowdown";
        }
    }
    let policy = &settings.policy;
    if limit_given && policy.max_slowdown < policy.slowdown {
        let (limit, target) = (percent(policy.max_slowdown), percent(policy.slowdown));
        return Err(Usage(format!(
            "max_slowdown={limit} is below slowdown={target}; change either"
        )));
    }
    Ok(settings)
}

/// `list` with the paths that `set` can change made absolute, since the daemon has another folder.
pub fn anchored(list: &str) -> String {
    let anchor = |option: &OsStr| {
        let (name, value) = split_option(option);
        let is_path = |value: &&OsStr| {
            PATHS.iter().any(|path| name == *path)
                && !["on", "off"].iter().any(|word| value == word)
        };
        let path = std::path::absolute(value.filter(is_path)?).ok()?;
        Some(format!("{}=\"{}\"", name.to_str()?, path.to_str()?))
    };
    let Ok(options) = split_list(list.as_ref()) else { return list.to_owned() };
    let options = options
        .into_iter()
        .map(|option| anchor(option).unwrap_or_else(|| option.to_string_lossy().into_owned()));
    options.collect::<Vec<_>>().join(",")
}

/// The scan's options among `changes`, which `changed` has accepted, as names and values.
pub fn scan_changes(changes: &[String]) -> impl Iterator<Item = (&str, Option<&OsStr>)> {
    let options = changes.iter().flat_map(|list| split_list(list.as_ref()).unwrap_or_default());
    let named = options.map(split_option).filter_map(|(name, value)| Some((name.to_str()?, value)));
    named.filter(|(name, _)| ScanOptions::NAMES.contains(name))
}

fn change(settings: &mut Settings, option: &OsStr) -> Result<(), Usage> {
    let (name, value) = split_option(option);
    let (name, value) = (&*name.to_string_lossy(), value.unwrap_or_default().to_string_lossy());
    let policy = &mut settings.policy;
    let result = match (name, &*value) {
        ("scan", text) => parse_period(text).map(drop),
        _ if ScanOptions::NAMES.contains(&name) => Ok(()),
        _ if fixed().any(|fixed| fixed == name) => {
            Err("it is fixed when mounting; mount again with it".into())
        }
        (_, "") if SETTINGS.contains(&name) => return Err(needs_value(name)),
        ("slowdown", text) => parse_share(text).map(|share| policy.slowdown = share),
        ("max_slowdown", text) => parse_share(text).map(|share| policy.max_slowdown = share),
        ("scrub", text) => parse_period(text).map(|period| settings.scrub = period),
        ("depth", text) => parse_depth(text).map(|depth| policy.depth = depth),
        ("order", text) => {
            text.parse().map(|order| policy.order = order).map_err(|error| format!("{error}"))
        }
        ("gaps", text) => parse_switch(text).map(|on| policy.gaps = on),
        ("idle", text) => parse_switch(text)
            .map(|on| policy.idle = if on { IdleMode::Adaptive } else { IdleMode::Off }),
        _ => return Err(unknown_option(option, "lullfs's settings")),
    };
    result.map_err(|reason| refusal(option, &reason))
}

pub fn parse_share(text: &str) -> Result<f64, String> {
    // Without its sign, 0.5 could be half or half a percent.
    let number = text.strip_suffix('%').or((text == "0").then_some(text));
    let number = number.and_then(|number| number.parse::<f64>().ok());
    let number = number.filter(|number| (0.0..=PERCENT_LIMIT).contains(number));
    let advice = || format!("write a percentage from 0% to {PERCENT_LIMIT}%, such as 5%");
    number.map(|number| number.abs() / 100.0).ok_or_else(advice)
}

pub fn parse_period(text: &str) -> Result<Option<Span>, String> {
    match humantime::parse_duration(text) {
        _ if text == "off" => Ok(None),
        Ok(period) if (PERIOD_LIMITS.0..=PERIOD_LIMITS.1).contains(&period) => {
            Ok(Some(period.into()))
        }
        _ => Err("write off, or a period from 1s to 10y, such as 30d or 12h".into()),
    }
}

fn parse_depth(text: &str) -> Result<Depth, String> {
    match text.parse() {
        Ok(depth @ 1..=Depth::MAX) => Ok(Depth::Fixed(depth)),
        _ if text == "auto" => Ok(Depth::Auto),
        _ => Err(format!("write auto, or a number from 1 to {}", Depth::MAX)),
    }
}

pub fn parse_switch(text: &str) -> Result<bool, String> {
    match text {
        "on" | "off" => Ok(text == "on"),
        _ => Err("write on or off".into()),
    }
}

fn percent(share: f64) -> String {
    format!("{}%", (share * 1e8).round() / 1e6)
}

/// Each setting's name, and its value as `set` takes it.
pub fn describe(settings: &Settings) -> impl Iterator<Item = (String, String)> {
    let (policy, switch) = (&settings.policy, |on| String::from(if on { "on" } else { "off" }));
    let period = |period: Span| {
        let seconds = period.to_duration().as_secs();
        let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
        let unit = units.into_iter().find(|(length, _)| seconds.is_multiple_of(*length));
        let (length, letter) = unit.unwrap_or((1, 's'));
        format!("{}{letter}", seconds / length)
    };
    let values = [
        percent(policy.slowdown),
        // A limit only holds back a raise, so one below the target is as good as the target.
        percent(policy.max_slowdown.max(policy.slowdown)),
        settings.scrub.map_or(switch(false), period),
        if let Depth::Fixed(depth) = policy.depth { depth.to_string() } else { "auto".into() },
        policy.order.to_string(),
        switch(policy.gaps),
        switch(policy.idle != IdleMode::Off),
    ];
    SETTINGS.map(String::from).into_iter().zip(values)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(list: &str) -> Result<Options, Usage> {
        Options::parse(&[list.into()])
    }

    #[test]
    fn each_option_goes_to_its_owner() {
        let list = "defaults,loop,ro,noatime,rw,x-systemd.automount,slowdown=2.5%,,state=\"/a,b\",commit=9";
        let options = parse(list).unwrap();
        assert_eq!(options.flags, MountFlags::NOATIME);
        assert_eq!(options.settings.policy.slowdown, 0.025);
        assert_eq!(options.state, Some("/a,b".into()));
        assert_eq!(options.file_system, ["commit=9"]);
    }

    #[test]
    fn a_bad_value_is_refused_by_name() {
        let bad = "slowdown=5 slowdown=-1% slowdown=NaN% slowdown scrub=0s scrub=30 scrub=999y \
                   depth=0 depth=129 order=best gaps=1 io=aio state= state=\"/a checksums=2 scan=7 \
                   max_slowdown=1%";
        for option in bad.split(' ') {
            let name = option.split('=').next().unwrap();
            assert!(parse(option).expect_err(option).0.contains(name), "{option}");
        }
    }

    #[test]
    fn a_mistyped_option_gets_the_nearest_name() {
        let advice = |option: &str| unknown_option(option.as_ref(), "lullfs").0;
        assert!(advice("slowdwn=5%").ends_with("did you mean slowdown?"));
        assert!(advice("srcub=1d").ends_with("did you mean scrub?"));
        assert!(!advice("elephant").contains("did you mean"));
    }

    #[test]
    fn a_high_target_lifts_the_limit_only_while_it_lasts() {
        let limit = |settings| describe(&settings).nth(1).unwrap().1;
        let high = parse("slowdown=40%").unwrap().settings;
        assert_eq!(limit(high), "40%");
        assert_eq!(limit(changed(high, &["slowdown=5%".into()]).unwrap()), "25%");
    }

    #[test]
    fn described_settings_read_back_the_same() {
        let list =
            "slowdown=7%,max_slowdown=30.5%,scrub=36h,depth=3,order=sptf-sw40,gaps=off,idle=off";
        let described = describe(&parse(list).unwrap().settings)
            .map(|(name, value)| name + "=" + &value)
            .collect::<Vec<_>>();
        assert_eq!(described.join(","), list);
    }

    proptest! {
        #[test]
        fn no_text_panics(list in "((slowdown|scrub|depth|order|state|ro)?=?[\"%,0-9.a-zé-]{0,24},?){0,4}") {
            if let Ok(options) = parse(&list) {
                let described = describe(&options.settings).map(|(name, value)| name + "=" + &value);
                prop_assert!(changed(Settings::default(), &Vec::from_iter(described)).is_ok());
            }
        }
    }
}
