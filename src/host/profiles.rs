//! Finds, loads and saves the profiles of drives.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::device::DeviceFile;
use crate::drive::profile_file::{Identity, Problem, SERIAL_LIMIT, SIZE_LIMIT, decode, encode};
use crate::drive::{DeviceShape, Profile};
use crate::text::{cause, shown};
use crate::units::Size;

impl Identity {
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
}

#[derive(Debug, thiserror::Error)]
#[error("the profile {} {problem}", shown(path))]
pub struct ProfileError {
    pub path: PathBuf,
    pub problem: Problem,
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::geometry::Cylinders;
    use crate::sim::DiskSpec;
    use crate::units::{DeviceOffset, Span};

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
        bytes[8] = 2;
        assert_eq!(decode(&sealed(bytes)), Err(Problem::Newer(2)));
        let still = encode(&drive, &Profile { period: Span::ZERO, ..profile }).unwrap();
        assert_eq!(decode(&still), Err(Problem::Damaged("its period is impossible".into())));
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
