//! Finds the profile that a mount is to use.

use std::path::Path;

use anyhow::Result;

use crate::drive::Profile;
use crate::drive::profile_file::Identity;
use crate::host::device::DeviceFile;
use crate::host::{profiles, state_root};
use crate::service::options::Options;

/// A profile that was asked for by name must be good. A bad saved one costs only the gaps.
pub fn profile_for(
    device: &DeviceFile,
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<Option<Profile>> {
    let drive = Identity::of(device);
    if let Some(path) = &options.profile {
        return Ok(Some(profiles::load(path, &drive)?));
    }
    let default = state_root::default_root();
    let states: Vec<&Path> = options.state.as_deref().into_iter().chain([&*default]).collect();
    Ok(profiles::find(&states, &drive).unwrap_or_else(|error| {
        warnings.push(format!("gaps will not be filled: {error}"));
        None
    }))
}
