//! Keeps the names of the files that hold damaged blocks.

#![allow(dead_code, unused_variables)]
#![allow(clippy::ptr_arg)]
use std::io;

use super::site::Site;
use crate::engine::status::DamageReport;

pub struct Victims {
    site: Site,
}

impl Victims {
    pub fn start(site: Site) -> io::Result<Self> {
        Ok(Self { site })
    }

    /// Fills in what is known so far.
    pub fn name(&self, reports: &mut Vec<DamageReport>) {}

    /// The same, after a short wait for a search that is under way.
    pub fn name_patiently(&self, reports: &mut Vec<DamageReport>) {}

    pub fn stop(&self) {}
}
