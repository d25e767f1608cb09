//! lullfs through its binaries and real mounts. Most of these tests need root, FUSE and loop devices.

mod calibrate;
mod control;
mod demo;
mod export;
mod file_systems;
mod harness;
mod log;
mod refusals;
mod scrub;
mod teardown;
