//! lullfs through its binaries and real mounts. Most of these tests need root, FUSE and loop devices.

mod calibrate;
mod control;
mod demo;
mod export;
mod failing;
mod file_systems;
mod fixtures;
mod growth;
mod harness;
mod install;
mod integrity;
mod learning;
mod log;
mod metrics;
mod mirror;
mod refusals;
mod ring;
mod scan;
mod scrub;
mod sharing;
mod stream;
mod teardown;
mod trust;
mod twins;
mod victims;
