//! The options `checksums`, `parity`, `parity_dir`, `verify_writes` and `repair`.

use std::path::{Path, PathBuf};

use anyhow::ensure;

use crate::host::state_root;
use crate::service::options::{Row, Usage, Value, parse_share, parse_switch, table, text};
use crate::text::shown;
use crate::volume::checksums::Stripes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Parity {
    /// As much as the volume has, or else the default.
    On,
    Exactly(Stripes),
}

#[derive(Clone, Debug, Default)]
pub struct IntegrityOptions {
    /// None where the option is not given.
    checksums: Option<bool>,
    parity: Option<Parity>,
    pub parity_dir: Option<PathBuf>,
    pub verifies_writes: bool,
    pub repairs_mismatches: bool,
}

pub(super) fn rows() -> Vec<Row> {
    table! { options:
        "checksums", "Keep a checksum of each block, until a mount says checksums=off",
            integrity.checksums = |value| parse_flag(value).map(Some);
        "parity[=3%]", "Keep parity too, for repairs, until a mount says parity=off",
            integrity.parity = |value| parse_parity(value).map(Some);
        "parity_dir=DIR", "Where parity is kept, instead of the state folder",
            integrity.parity_dir = parse_folder;
        "repair=manual|auto", "Whether a mismatch waits for `lullfs repair`",
            integrity.repairs_mismatches = text(parse_repair);
        "verify_writes", "Read written blocks back later", integrity.verifies_writes = parse_flag;
    }
}

fn parse_flag(value: Value) -> Result<bool, String> {
    parse_switch(&value.map_or("on".into(), |value| value.to_string_lossy()))
}

fn parse_parity(value: Value) -> Result<Parity, String> {
    let advice =
        "write off, or a percentage from 0.5% to 25%, such as 3%; parity_dir= names a folder";
    match parse_flag(value) {
        Ok(is_on) => Ok(if is_on { Parity::On } else { Parity::Exactly(Stripes::NONE) }),
        Err(_) => text(parse_share)(value)
            .ok()
            .and_then(Stripes::within)
            .map(Parity::Exactly)
            .ok_or(advice.into()),
    }
}

fn parse_folder(value: Value) -> Result<Option<PathBuf>, String> {
    std::path::absolute(value.unwrap_or_default())
        .map(Some)
        .map_err(|_| "write parity_dir=FOLDER".into())
}

fn parse_repair(text: &str) -> Result<bool, String> {
    ["auto", "manual"]
        .contains(&text)
        .then_some(text == "auto")
        .ok_or("write auto or manual".into())
}

impl IntegrityOptions {
    /// For a volume that has `stored`. `parity_dir` implies `parity`.
    pub fn stripes(&self, stored: Stripes) -> Stripes {
        match self.parity.or(self.parity_dir.as_ref().map(|_| Parity::On)) {
            Some(Parity::Exactly(stripes)) => stripes,
            Some(Parity::On) if stored == Stripes::NONE => Stripes::DEFAULT,
            Some(Parity::On) | None => stored,
        }
    }

    /// Whether they ask for parity.
    pub fn has_parity(&self) -> bool {
        self.stripes(Stripes::NONE) != Stripes::NONE
    }

    /// Whether they ask for checksums, which `parity` implies. A volume that has them keeps them
    /// without that.
    pub fn has_checksums(&self) -> bool {
        self.checksums.unwrap_or(self.has_parity())
    }

    pub fn refuses_checksums(&self) -> bool {
        self.checksums == Some(false)
    }

    /// The same, but leaving the volume's parity as it is and where it is.
    pub fn with_stored_parity(&self) -> Self {
        let checksums = self.checksums.or(self.has_parity().then_some(true));
        Self { checksums, parity: None, parity_dir: None, ..self.clone() }
    }

    /// The same for its checksums too.
    pub fn as_stored(&self) -> Self {
        Self { checksums: None, ..self.with_stored_parity() }
    }

    /// Runs before anything is mounted on `dir`.
    pub fn validate(&self, dir: &Path) -> anyhow::Result<()> {
        ensure!(
            self.has_checksums() || !self.has_parity(),
            Usage("parity is of no use with checksums=off; leave out one of them".into())
        );
        if let Some(parity_dir) = &self.parity_dir {
            ensure!(
                !state_root::resolve(parity_dir).starts_with(dir),
                "parity_dir={} would be on the served disk, under {}, where the daemon would wait on \
                 itself; name a folder on another disk",
                shown(parity_dir),
                shown(dir)
            );
        }
        Ok(())
    }

    /// Refuses what a log volume cannot do, and warns of what it ignores.
    pub fn validate_for_log(&self, warnings: &mut Vec<String>) -> anyhow::Result<()> {
        ensure!(
            !self.refuses_checksums() && self.stripes(Stripes::DEFAULT) != Stripes::NONE,
            Usage("a log volume always has checksums and parity; leave out checksums=off and parity=off".into())
        );
        if self.parity_dir.is_some() || self.stripes(Stripes::DEFAULT) != Stripes::DEFAULT {
            warnings.push("a log volume's parity is in its segments, as `lullfs format` laid it out; its size and parity_dir are ignored".into());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::options::Options;

    fn parse(list: &str) -> Result<IntegrityOptions, Usage> {
        Options::parse(&[list.into()]).map(|options| options.integrity)
    }

    #[test]
    fn parity_brings_checksums_and_its_folder_brings_parity() {
        let implied = |list| {
            parse(list)
                .map(|options| (options.has_checksums(), options.stripes(Stripes::NONE).count()))
        };
        assert_eq!(implied("verify_writes"), Ok((false, 0)));
        assert_eq!(implied("checksums"), Ok((true, 0)));
        assert_eq!(implied("parity=10%"), Ok((true, 76)));
        assert_eq!(implied("parity_dir=/a"), Ok((true, 23)));
        assert_eq!(implied("parity,parity=off"), Ok((false, 0)));
    }

    #[test]
    fn the_stored_parity_stays_unless_another_is_named() {
        let stored = Stripes::within(0.1).unwrap();
        let stripes = |list| parse(list).unwrap().stripes(stored).count();
        assert_eq!(
            ["", "checksums", "parity", "parity=1%", "parity=off"].map(stripes),
            [76, 76, 76, 7, 0]
        );
    }

    #[test]
    fn a_bad_value_is_refused_by_name() {
        for option in
            "parity=3 parity=0% parity=26% parity= parity_dir parity_dir= repair repair=yes"
                .split(' ')
        {
            assert!(parse(option).expect_err(option).0.contains(option), "{option}");
        }
    }
}
