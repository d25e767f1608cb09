//! A part of the demo: a file is damaged, named and repaired.

use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};
use indicatif::HumanBytes;

use super::{render, say};
use crate::client::{Client, Task, Verdict};
use crate::daemon::scratch::{Image, ScratchMount};
use crate::host::signals::Termination;
use crate::text::cause;
use crate::units::{BLOCK, Size};

const IMAGE: Size = Size::mib(64);
const NAME: &str = "holiday.jpg";
const FILE: Size = Size::mib(8);
const BURST: Size = Size::kib(64);

/// Runs only where real mounts are possible, and makes its own. The process has one thread.
pub fn run(termination: Termination) -> Result<()> {
    ensure!(!termination.is_requested(), "the demo was interrupted");
    let mut contents = vec![0; FILE.as_usize()];
    fastrand::Rng::with_seed(1).fill(&mut contents);
    let image = Image::ext4(IMAGE, |dir| Ok(fs::write(dir.join(NAME), &contents)?))?;
    let mount = ScratchMount::through_lullfs(&image.path(), "checksums,parity".as_ref(), None)?;
    let (client, path) = (Client::at(&mount.dir)?, mount.dir.join(NAME));
    ensure!(client.wait(Task::Scrub)? == Verdict::Clean, "the first scrub was not clean");
    say(
        "\nAn existing ext4 image is mounted with -o checksums,parity, and its first scrub learns them.",
    )?;

    let (middle, bytes) =
        (&contents[FILE.as_usize() / 2..][..BLOCK.as_usize()], fs::read(image.path())?);
    let block = bytes.chunks(BLOCK.as_usize()).position(|block| block == middle);
    let offset = block.context("the file is not in the image")? as u64 * BLOCK.0;
    image.0.write_all_at(&vec![0xdb; BURST.as_usize()], offset)?;
    say(format_args!(
        "Behind its back, {} of the image are overwritten with garbage.",
        HumanBytes(BURST.0)
    ))?;
    let Err(error) = fs::read(&path) else { bail!("the damage went unnoticed") };
    say(format_args!("Reading {NAME} gives no wrong bytes, but fails: {}.", cause(error)))?;
    say(format_args!("lullfs errors: {}", render::errors(&client.errors()?)))?;

    let repaired = HumanBytes(client.repair()?.repaired_bytes);
    ensure!(fs::read(&path).is_ok_and(|read| read == contents), "the file was not repaired");
    Ok(say(format_args!("lullfs repair: {repaired} rebuilt from parity. {NAME} is whole again."))?)
}
