//! The options of `mount`, `export` and `set`. One table drives their parsing, help and manual.

mod general;
mod table;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::mount::MountFlags;

use self::general::percent;
pub use self::general::{parse_period, parse_share, parse_switch, switch};
pub(crate) use self::table::table;
use self::table::{Change, TABLE};
pub use self::table::{Row, Value, help, manual, text};
pub use super::Options;
use crate::host::state_root;
use crate::text::shown;

/// What only mount(8) and fstab care about.
const IGNORED: [&str; 14] = [
    "defaults",
    "loop",
    "auto",
    "noauto",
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

/// A mistake in what was asked for, as opposed to a failure in doing it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// Options that have been parsed, in the order that they were given.
#[derive(Default)]
pub struct Changes(Vec<(&'static str, Change)>);

impl Changes {
    /// The lists of a `set`.
    pub fn parse(lists: &[String]) -> Result<Self, Usage> {
        let mut changes = Self::default();
        for list in lists {
            for option in split_list(list.as_ref())? {
                let row =
                    Row::of(option).ok_or_else(|| unknown_option(option, "lullfs's settings"))?;
                if row.show.is_none() {
                    return Err(refusal(option, "it is fixed when mounting; mount again with it"));
                }
                changes.add(row, option)?;
            }
        }
        Ok(changes)
    }

    fn add(&mut self, row: &Row, option: &OsStr) -> Result<(), Usage> {
        self.0.push((row.name(), row.parse(option)?));
        Ok(())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(own, _)| *own == name)
    }

    /// `options` with all of them, or a refusal of them all.
    pub fn applied_to(&self, mut options: Options) -> Result<Options, Usage> {
        self.0.iter().for_each(|(_, change)| change(&mut options));
        let policy = &options.settings.policy;
        if self.has("max_slowdown") && policy.max_slowdown < policy.slowdown {
            let (limit, target) = (percent(policy.max_slowdown), percent(policy.slowdown));
            return Err(Usage(format!(
                "max_slowdown={limit} is below slowdown={target}; change either"
            )));
        }
        Ok(options)
    }
}

impl Options {
    /// Each list is separated by commas, except between double quotes. The last mention wins.
    pub fn parse(lists: &[OsString]) -> Result<Self, Usage> {
        let (mut options, mut changes) = (Self::default(), Changes::default());
        for list in lists {
            for option in split_list(list)? {
                let Some(row) = Row::of(option) else {
                    options.take_foreign(option);
                    continue;
                };
                changes.add(row, option)?;
                options.changeable.extend(row.show.map(|_| anchored(&option.to_string_lossy())));
            }
        }
        let options = changes.applied_to(options)?;
        if options.file_system.iter().map(|option| option.len() + 1).sum::<usize>()
            > FILE_SYSTEM_BYTES
        {
            return Err(Usage(format!(
                "the file system's options exceed {FILE_SYSTEM_BYTES} bytes"
            )));
        }
        Ok(options)
    }

    /// Takes an option of mount(8), the kernel or the file system.
    fn take_foreign(&mut self, option: &OsStr) {
        let name = &*split_option(option).0.to_string_lossy();
        match (name, FLAGS.iter().find(|(set, clear, _)| option == *set || option == *clear)) {
            (_, Some((set, _, flag))) => self.flags.set(*flag, name == *set),
            ("remount", _) => self.remount = true,
            ("nofail", _) => self.nofail = true,
            _ if name == "_netdev" || name.starts_with("x-") => self.remarks.push(option.into()),
            _ if IGNORED.contains(&name) || name.starts_with("X-") => {}
            _ => self.file_system.push(option.to_owned()),
        }
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    /// The kernel's flags as mount(8) takes them.
    pub fn flag_names(&self) -> impl Iterator<Item = &'static str> {
        FLAGS.iter().filter(|(.., flag)| self.flags.contains(*flag)).map(|(name, ..)| *name)
    }

    pub fn state_root(&self) -> PathBuf {
        self.state.clone().unwrap_or_else(state_root::default_root)
    }

    /// Where the daemon will keep its files.
    pub fn folders(&self) -> Vec<PathBuf> {
        [self.state_root()].into_iter().chain(self.integrity.parity_dir.clone()).collect()
    }
}

/// Those in `list` that are about the daemon, and not about one mount point.
pub fn daemon_options(list: &OsStr) -> Vec<OsString> {
    let options = split_list(list).unwrap_or_default().into_iter();
    options.filter(|option| Row::of(option).is_some()).map(OsString::from).collect()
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

fn refusal(option: &OsStr, reason: &str) -> Usage {
    Usage(format!("option {}: {reason}", shown(option)))
}

/// Names `option`, and the known one that it is nearest to.
pub fn unknown_option(option: &OsStr, known_to: &str) -> Usage {
    let name = split_option(option).0.to_string_lossy().to_lowercase();
    let known = TABLE.iter().map(Row::name).chain(["nofail", "defaults"]);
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

/// `list` with the paths that `set` can change made absolute, since the daemon has another folder.
pub fn anchored(list: &str) -> String {
    let anchor = |option: &OsStr| {
        let (name, value) = split_option(option);
        let is_path = |value: &&OsStr| {
            Row::of(option).is_some_and(Row::takes_path)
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

/// Each option that `set` takes, with its value as `set` takes it.
pub fn describe(options: &Options) -> impl Iterator<Item = (String, String)> {
    TABLE.iter().filter_map(|row| Some((row.name().to_owned(), row.show?(options))))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(list: &str) -> Result<Options, Usage> {
        Options::parse(&[list.into()])
    }

    fn changed(options: Options, lists: &[String]) -> Result<Options, Usage> {
        Changes::parse(lists)?.applied_to(options)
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
    fn only_the_paths_that_set_takes_are_made_absolute() {
        let here = std::env::current_dir().unwrap().display().to_string();
        let expected =
            format!("rules=\"{here}/a\",clamd=\"{here}/b\",rules=off,order=sptf,state=c");
        assert_eq!(anchored("rules=a,clamd=b,rules=off,order=sptf,state=c"), expected);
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
        let limit = |options: &Options| describe(options).nth(1).unwrap().1;
        let high = parse("slowdown=40%").unwrap();
        assert_eq!(limit(&high), "40%");
        assert_eq!(limit(&changed(high, &["slowdown=5%".into()]).unwrap()), "25%");
    }

    #[test]
    fn described_settings_read_back_the_same() {
        let list = "slowdown=7%,max_slowdown=30.5%,scrub=36h,depth=3,order=sptf-sw40,gaps=off,idle=off,\
            write_buffer=16MiB,rules=/a,clamd=/b,scan=3d,quarantine=on,scan_timeout=5s,\
            clamd_limit=4096,max_temperature=50,learn=on";
        let described = describe(&parse(list).unwrap())
            .map(|(name, value)| name + "=" + &value)
            .collect::<Vec<_>>();
        assert_eq!(described.join(","), list);
    }

    proptest! {
        #[test]
        fn no_text_panics(list in "((slowdown|scrub|depth|order|state|ro)?=?[\"%,0-9.a-zé-]{0,24},?){0,4}") {
            if let Ok(options) = parse(&list) {
                let described = describe(&options).map(|(name, value)| name + "=" + &value);
                prop_assert!(changed(Options::default(), &Vec::from_iter(described)).is_ok());
            }
        }
    }
}
