//! File names and amounts as text that is safe to print or store.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::units::Size;

/// For JSON: the name as it is, with `\xNN` for each byte that is not UTF-8.
pub fn unicode(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// For terminals and logs: as `unicode`, with control and direction characters escaped too.
pub fn shown(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for character in unicode(name).chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

/// What the system says of an error, without its number.
pub fn cause(error: impl Into<std::io::Error>) -> String {
    let text = error.into().to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}

/// Reads sizes such as `4096`, `64K`, `4GiB` or `3TB`. `KB`, `MB` and so on are decimal.
pub fn parse_size(text: &str) -> Result<Size, String> {
    let refusal = || format!("{} is not a size such as 4096, 64K, 4GiB or 3TB", shown(text));
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit = unit.trim().to_ascii_uppercase();
    let power = unit.chars().next().and_then(|prefix| "KMGT".find(prefix));
    let scale = match (power, unit.get(1..)) {
        (None, _) if unit.is_empty() || unit == "B" => 1,
        (Some(power), Some("" | "IB")) => 1024u64.pow(power as u32 + 1),
        (Some(power), Some("B")) => 1000u64.pow(power as u32 + 1),
        _ => return Err(refusal()),
    };
    let count: u64 = digits.parse().map_err(|_| refusal())?;
    count.checked_mul(scale).map(Size).ok_or_else(refusal)
}

/// A path that loses nothing in JSON: it is a string if it is UTF-8, and otherwise its bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(pub PathBuf);

impl Serialize for Name {
    fn serialize<To: Serializer>(&self, to: To) -> Result<To::Ok, To::Error> {
        match self.0.to_str() {
            Some(text) => to.serialize_str(text),
            None => to.collect_seq(self.0.as_os_str().as_bytes()),
        }
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<From: Deserializer<'de>>(from: From) -> Result<Self, From::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Spelling {
            Text(String),
            Bytes(Vec<u8>),
        }
        Ok(Self(match Spelling::deserialize(from)? {
            Spelling::Text(text) => text.into(),
            Spelling::Bytes(bytes) => OsString::from_vec(bytes).into(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_steer_a_terminal() {
        let name = OsStr::from_bytes(b"caf\xc3\xa9 \x1b[2J\n\xff");
        assert_eq!(shown(name), "café \\u{1b}[2J\\n\\xff");
        assert_eq!(unicode(name), "café \x1b[2J\n\\xff");
    }

    #[test]
    fn sizes_are_binary_unless_they_say_otherwise() {
        assert_eq!(parse_size("4096"), Ok(Size(4096)));
        assert_eq!(parse_size("4g"), Ok(Size::gib(4)));
        assert_eq!(parse_size("64 KiB"), Ok(Size::kib(64)));
        assert_eq!(parse_size("3TB"), Ok(Size(3_000_000_000_000)));
        for bad in ["", "G", "-1", "1.5G", "4é", "99999999999T"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }
}
