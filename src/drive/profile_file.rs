//! A profile as a file. `docs/calibration.md` gives the layout.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::Profile;
use crate::device::geometry::{Cylinders, Layout, SeekCurve, TrackRun};
use crate::device::{DeviceFile, DeviceShape};
use crate::text::{cause, shown};
use crate::units::{DeviceOffset, Size, Span, Turns};

const MAGIC: &[u8; 8] = b"LULLPROF";
const VERSION: u32 = 1;
const SIZE_LIMIT: Size = Size::mib(64);
const RUN_LIMIT: usize = 2_000_000;
const POINT_LIMIT: usize = 4096;
const SERIAL_LIMIT: usize = 1024;
/// The units in a turn of angles and skews, and in a cylinder of positions and steps.
const ANGLE: f64 = (1u64 << 16) as f64;
const SKEW: f64 = (1u64 << 32) as f64;
const POSITION: f64 = 16.0;
const STEP: f64 = (1u64 << 16) as f64;

/// What tells drives apart without reading them, so that formatting one changes nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub shape: DeviceShape,
    /// Where a partition begins on its disk.
    pub start: Size,
    pub serial: Option<String>,
}

impl Identity {
    pub fn of_shape(shape: DeviceShape) -> Self {
        Self { shape, start: Size::ZERO, serial: None }
    }

    pub fn of(device: &DeviceFile) -> Self {
        let sectors = device.sys().and_then(|sys| sys.read("start")?.parse::<u64>().ok());
        let serial = device.sys().and_then(|sys| sys.serial());
        Self {
            shape: device.shape(),
            start: Size(sectors.unwrap_or(0) * 512),
            serial: serial.filter(|serial| serial.len() <= SERIAL_LIMIT),
        }
    }

    /// Where the drive's profile is kept under a state folder.
    pub fn path_in(&self, state: &Path) -> PathBuf {
        let serial = crc32c::crc32c(self.serial.as_deref().unwrap_or_default().as_bytes());
        let DeviceShape { size, sector } = self.shape;
        let name = format!("{}-{}-{}-{serial:08x}.profile", size.0, sector.0, self.start.0);
        state.join("profiles").join(name)
    }

    /// An enclosure can hide a serial, so a missing one matches any.
    fn matches(&self, other: &Self) -> bool {
        let serials = self.serial.as_ref().zip(other.serial.as_ref());
        (self.shape, self.start) == (other.shape, other.start)
            && serials.is_none_or(|(a, b)| a == b)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes in sectors of {}", self.shape.size.0, self.shape.sector.0)?;
        if self.start > Size::ZERO {
            write!(formatter, ", from byte {} of its disk", self.start.0)?;
        }
        self.serial.iter().try_for_each(|serial| write!(formatter, ", serial {}", shown(serial)))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the profile {} {problem}", shown(path))]
pub struct ProfileError {
    pub path: PathBuf,
    pub problem: Problem,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("does not exist; make it with `lullfs calibrate`")]
    Missing,
    #[error("cannot be read: {0}")]
    Unreadable(String),
    #[error("cannot be written: {0}")]
    Unwritable(String),
    #[error("is damaged or is no lullfs profile; name another file, or remove it and calibrate")]
    Foreign,
    #[error("is damaged: {0}; run `lullfs calibrate` again")]
    Damaged(String),
    #[error("has format version {0}, newer than this lullfs reads ({VERSION}); upgrade lullfs")]
    Newer(u32),
    #[error("belongs to another drive ({}), not this one ({}); run `lullfs calibrate`", .0[0], .0[1])]
    OtherDrive(Box<[Identity; 2]>),
    #[error("would have over {RUN_LIMIT} runs of tracks or 64 MiB, the most that one may hold")]
    TooLarge,
}

fn damaged(how: impl ToString) -> Problem {
    Problem::Damaged(how.to_string())
}

/// Reads the profile at `path`, which must be `drive`'s.
pub fn load(path: &Path, drive: &Identity) -> Result<Profile, ProfileError> {
    let loaded =
        read(path).and_then(|bytes| decode(&bytes)).and_then(|(owner, profile)| {
            match owner.matches(drive) {
                true => Ok(profile),
                false => Err(Problem::OtherDrive(Box::new([owner, drive.clone()]))),
            }
        });
    loaded.map_err(|problem| ProfileError { path: path.into(), problem })
}

/// The saved calibration of `drive` under the first of the `states` that has one.
pub fn find(states: &[&Path], drive: &Identity) -> Result<Option<Profile>, ProfileError> {
    let mut paths = states.iter().map(|state| drive.path_in(state));
    paths.find(|path| path.exists()).map(|path| load(&path, drive)).transpose()
}

fn read(path: &Path) -> Result<Vec<u8>, Problem> {
    let unreadable = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => Problem::Missing,
        _ => Problem::Unreadable(cause(error)),
    };
    // Opening a pipe would wait.
    let metadata = fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > SIZE_LIMIT.0 {
        return Err(Problem::Foreign);
    }
    let mut bytes = Vec::new();
    let file = File::open(path).map_err(unreadable)?;
    file.take(SIZE_LIMIT.0).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

/// Fails now if `save` would, for want of a folder or of permission.
pub fn check_writable(path: &Path) -> Result<(), ProfileError> {
    fs::metadata(folder_of(path)).map_err(|error| unwritable(path, error))?;
    tempfile::NamedTempFile::new_in(folder_of(path))
        .map(drop)
        .map_err(|error| unwritable(path, error))
}

/// Replaces the file at `path` in one step, and returns its size.
pub fn save(path: &Path, drive: &Identity, profile: &Profile) -> Result<Size, ProfileError> {
    let bytes =
        encode(drive, profile).map_err(|problem| ProfileError { path: path.into(), problem })?;
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(folder_of(&target))?;
        file.write_all(&bytes)?;
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        file.as_file().sync_all()?;
        file.persist(&target)?;
        File::open(folder_of(&target))?.sync_all()
    };
    write().map(|()| Size::of(&bytes)).map_err(|error| unwritable(path, error))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

fn unwritable(path: &Path, error: io::Error) -> ProfileError {
    ProfileError { path: path.into(), problem: Problem::Unwritable(cause(error)) }
}

/// A run as whole numbers, in the order of the file.
type Fields = [i64; 8];

fn fields_of(run: &TrackRun) -> Fields {
    [
        run.start.0 as i64,
        i64::from(run.tracks),
        run.track_size.0 as i64,
        (run.turn_size - run.track_size).0 as i64,
        (run.angle.wrapped().0 * ANGLE).round() as i64,
        (run.skew.wrapped().0 * SKEW).round() as i64,
        (run.cylinder.0 * POSITION).round() as i64,
        (run.step.0 * STEP).round() as i64,
    ]
}

fn run_of([start, tracks, size, lost, angle, skew, cylinder, step]: Fields) -> TrackRun {
    TrackRun {
        start: DeviceOffset(start as u64),
        tracks: u32::try_from(tracks).unwrap_or(0),
        track_size: Size(size as u64),
        turn_size: Size(size.wrapping_add(lost) as u64),
        angle: Turns(angle as f64 / ANGLE),
        skew: Turns(skew as f64 / SKEW),
        cylinder: Cylinders(cylinder as f64 / POSITION),
        step: Cylinders(step as f64 / STEP),
    }
}

/// A run is stored as its difference from this: the run before, carried on from its end.
fn expected_after(mut run: Fields) -> Fields {
    run[0] = run[0].wrapping_add(run[1].wrapping_mul(run[2]));
    run
}

fn put(bytes: &mut Vec<u8>, number: i64) {
    let mut rest = ((number << 1) ^ (number >> 63)) as u64;
    while rest >= 0x80 {
        bytes.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    bytes.push(rest as u8);
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn bytes(&mut self, count: usize) -> Result<&'a [u8], Problem> {
        self.0.split_off(..count).ok_or_else(|| damaged("it ends too soon"))
    }

    fn number(&mut self) -> Result<i64, Problem> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.bytes(1)?[0];
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((value >> 1) as i64 ^ -((value & 1) as i64));
            }
        }
        Err(damaged("a number is too long"))
    }

    fn within(&mut self, name: &str, least: i64, most: i64) -> Result<i64, Problem> {
        let number = Some(self.number()?).filter(|number| (least..=most).contains(number));
        number.ok_or_else(|| damaged(format!("its {name} is impossible")))
    }
}

pub fn encode(drive: &Identity, profile: &Profile) -> Result<Vec<u8>, Problem> {
    let mut bytes = [MAGIC.as_slice(), &VERSION.to_le_bytes()].concat();
    let serial = drive.serial.as_deref().unwrap_or_default().as_bytes();
    for size in [drive.shape.size, drive.shape.sector, drive.start, Size::of(serial)] {
        put(&mut bytes, size.0 as i64);
    }
    bytes.extend(serial);
    for span in [profile.period, profile.overhead, profile.bus_per_mib, profile.copy_per_mib] {
        put(&mut bytes, span.0);
    }
    put(&mut bytes, profile.look_ahead.0 as i64);
    put(&mut bytes, i64::from(profile.zero_latency));
    put(&mut bytes, profile.seek.points().len() as i64);
    for (distance, time) in profile.seek.points() {
        put(&mut bytes, (distance.0 * STEP).round() as i64);
        put(&mut bytes, time.0);
    }
    put(&mut bytes, profile.layout.runs().len() as i64);
    let mut expected = Fields::default();
    for fields in profile.layout.runs().iter().map(fields_of) {
        let changed = || (0..fields.len()).filter(|&index| fields[index] != expected[index]);
        bytes.push(changed().map(|index| 1 << index).sum());
        changed().for_each(|index| put(&mut bytes, fields[index] - expected[index]));
        expected = expected_after(fields);
    }
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    let fits = profile.layout.runs().len() <= RUN_LIMIT && Size::of(&bytes) <= SIZE_LIMIT;
    if fits { Ok(bytes) } else { Err(Problem::TooLarge) }
}

pub fn decode(bytes: &[u8]) -> Result<(Identity, Profile), Problem> {
    let rest = bytes.strip_prefix(MAGIC).ok_or(Problem::Foreign)?;
    let (version, rest) = rest.split_first_chunk().ok_or_else(|| damaged("it ends too soon"))?;
    let version = u32::from_le_bytes(*version);
    if version > VERSION {
        return Err(Problem::Newer(version));
    }
    let (body, checksum) = rest.split_last_chunk().ok_or_else(|| damaged("it ends too soon"))?;
    if crc32c::crc32c(&bytes[..bytes.len() - 4]) != u32::from_le_bytes(*checksum) {
        return Err(damaged("its checksum is wrong"));
    }
    let mut cursor = Cursor(body);
    let drive = decode_identity(&mut cursor)?;
    let second = Span::secs(1).0;
    let profile = Profile {
        period: Span(cursor.within("period", Span::millis(1).0, second / 10)?),
        overhead: Span(cursor.within("overhead", 0, second)?),
        bus_per_mib: Span(cursor.within("bus time", 0, second)?),
        copy_per_mib: Span(cursor.within("copying time", 0, second)?),
        look_ahead: Size(cursor.within("look-ahead", 0, Size::gib(1).0 as i64)? as u64),
        zero_latency: cursor.within("zero-latency flag", 0, 1)? == 1,
        seek: decode_curve(&mut cursor)?,
        layout: decode_layout(&mut cursor)?,
    };
    let end = profile.layout.runs().last().map(TrackRun::end);
    if !cursor.0.is_empty() || end.is_none_or(|end| end > drive.shape.whole().end() + Size::gib(4))
    {
        return Err(damaged("its tracks do not fit its drive"));
    }
    Ok((drive, profile))
}

fn decode_identity(cursor: &mut Cursor) -> Result<Identity, Problem> {
    let mut size = |name| cursor.within(name, 0, 1 << 62).map(|bytes| Size(bytes as u64));
    let shape = DeviceShape { size: size("size")?, sector: size("sector")? };
    let start = size("partition start")?;
    let len = cursor.within("serial", 0, SERIAL_LIMIT as i64)?;
    let serial = String::from_utf8_lossy(cursor.bytes(len as usize)?).into_owned();
    Ok(Identity { shape, start, serial: Some(serial).filter(|serial| !serial.is_empty()) })
}

fn decode_curve(cursor: &mut Cursor) -> Result<SeekCurve, Problem> {
    let count = cursor.within("seek curve", 1, POINT_LIMIT as i64)?;
    let points = (0..count)
        .map(|_| Ok((Cylinders(cursor.number()? as f64 / STEP), Span(cursor.number()?))))
        .collect::<Result<Vec<_>, Problem>>()?;
    SeekCurve::try_from(points).map_err(damaged)
}

fn decode_layout(cursor: &mut Cursor) -> Result<Layout, Problem> {
    let mut runs = Vec::new();
    let mut fields = Fields::default();
    for _ in 0..cursor.within("number of runs", 0, RUN_LIMIT as i64)? {
        let changed = cursor.bytes(1)?[0];
        for (_, field) in fields.iter_mut().enumerate().filter(|(bit, _)| changed >> bit & 1 == 1) {
            *field = field.wrapping_add(cursor.number()?);
        }
        runs.push(run_of(fields));
        fields = expected_after(fields);
    }
    Layout::try_from(runs).map_err(damaged)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::sim::DiskSpec;

    fn example() -> (Identity, Profile) {
        let shape = DeviceShape { size: Size::gib(1), sector: Size(512) };
        let drive = Identity { serial: Some("naa.5000".into()), ..Identity::of_shape(shape) };
        (drive, Profile::of_simulated(&DiskSpec::modern(shape)))
    }

    fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.truncate(bytes.len() - 4);
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        bytes
    }

    #[test]
    fn a_saved_profile_is_found_again_with_its_tracks_in_place() {
        let ((drive, profile), state) = (example(), tempfile::tempdir().unwrap());
        let states = [Path::new("/nonexistent"), state.path()];
        assert!(find(&states, &drive).unwrap().is_none());
        fs::create_dir(state.path().join("profiles")).unwrap();
        save(&drive.path_in(state.path()), &drive, &profile).unwrap();
        let loaded = find(&states, &drive).unwrap().unwrap();
        for offset in (0..drive.shape.size.0).step_by(999_983).map(DeviceOffset) {
            let [a, b] = [&profile, &loaded].map(|it| it.layout.track_of(offset).unwrap());
            assert_eq!((a.extent, a.turn_size, a.cylinder), (b.extent, b.turn_size, b.cylinder));
            assert!((a.angle - b.angle).centred().0.abs() < 1e-4);
        }
        let (layout, seek) = (profile.layout.clone(), profile.seek.clone());
        let far = Cylinders(50.0);
        assert!((loaded.seek.time(far) - seek.time(far)).abs() < Span::micros(1));
        assert_eq!(Profile { layout, seek, ..loaded }, profile);
    }

    #[test]
    fn every_changed_byte_and_every_truncation_is_refused() {
        let (drive, profile) = example();
        let bytes = encode(&drive, &profile).unwrap();
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 0x55;
            assert!(decode(&changed).is_err() && decode(&bytes[..index]).is_err(), "byte {index}");
            // With a checksum to match it may be another valid profile, but it must not panic.
            let _ = decode(&sealed(changed));
        }
    }

    #[test]
    fn a_newer_version_and_an_impossible_period_are_refused() {
        let (drive, profile) = example();
        let mut bytes = encode(&drive, &profile).unwrap();
        bytes[MAGIC.len()] = 2;
        assert_eq!(decode(&sealed(bytes)), Err(Problem::Newer(2)));
        let still = encode(&drive, &Profile { period: Span::ZERO, ..profile }).unwrap();
        assert_eq!(decode(&still), Err(damaged("its period is impossible")));
    }

    #[test]
    fn another_drives_profile_is_refused_by_name() {
        let ((drive, profile), folder) = (example(), tempfile::tempdir().unwrap());
        let path = folder.path().join("first.profile");
        save(&path, &drive, &profile).unwrap();
        for other in [
            Identity { serial: Some("naa.6000".into()), ..drive.clone() },
            Identity { start: Size::mib(1), ..drive.clone() },
            Identity::of_shape(DeviceShape { size: Size::gib(2), ..drive.shape }),
        ] {
            let message = load(&path, &other).unwrap_err().to_string();
            assert!(message.contains("first.profile belongs to another drive"), "{message}");
        }
        assert!(load(&path, &Identity::of_shape(drive.shape)).is_ok());
    }
}
