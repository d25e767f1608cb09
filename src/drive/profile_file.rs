//! The bytes of a stored profile. `docs/calibration.md` gives the layout.

use std::fmt;

use super::Profile;
use crate::drive::DeviceShape;
use crate::drive::geometry::{Cylinders, Layout, SeekCurve, TrackRun};
use crate::text::shown;
use crate::units::{DeviceOffset, Size, Span, Turns};

const MAGIC: &[u8; 8] = b"LULLPROF";
const VERSION: u32 = 1;
pub const SIZE_LIMIT: Size = Size::mib(64);
const RUN_LIMIT: usize = 2_000_000;
const POINT_LIMIT: usize = 4096;
pub const SERIAL_LIMIT: usize = 1024;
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

    /// An enclosure can hide a serial, so a missing one matches any.
    pub fn matches(&self, other: &Self) -> bool {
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
