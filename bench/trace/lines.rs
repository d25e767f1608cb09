//! A file's lines, whatever its compression, encoding and line ends.

use std::io::{BufRead, BufReader, Cursor, ErrorKind, Read};

use anyhow::{Result, anyhow, bail, ensure};
use lullfs::text::{cause, shown};

/// In characters of the file's encoding. It leaves room for a path of 4,096 bytes.
const LONGEST_LINE: usize = 8192;
/// Ends the reading of an endless stream that holds no requests.
const MOST_LINES: u64 = 200_000_000;
/// A row that starts with one of these is a damaged request, and no comment.
const SPREADSHEET_ERRORS: [&str; 7] =
    ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"];

/// A line that is neither blank nor a comment, without the space around it.
#[derive(Clone)]
pub struct Line {
    pub number: u64,
    pub text: String,
}

impl Line {
    pub fn refuse(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("line {}: {cause}: {}", self.number, excerpt(&self.text))
    }
}

/// Text from a trace, made fit for a message.
pub fn excerpt(text: &str) -> String {
    let cut = text.char_indices().nth(100).map_or(text.len(), |(index, _)| index);
    format!("`{}{}`", shown(&text[..cut]), if cut < text.len() { "..." } else { "" })
}

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    /// UTF-8, or a code page: only names and comments can tell them apart.
    Bytes,
    Utf16Little,
    Utf16Big,
}

pub struct Lines {
    source: BufReader<Box<dyn Read>>,
    encoding: Encoding,
    number: u64,
    after_return: bool,
    units: Vec<u16>,
    returned: Option<Line>,
}

impl Lines {
    pub fn open(source: impl Read + 'static) -> Result<Self> {
        let (mut start, mut source) = peek(source)?;
        if start.starts_with(b"\x1f\x8b") {
            (start, source) = peek(flate2::read::MultiGzDecoder::new(source))?;
        }
        let encoding = match start[..] {
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => bail!("this is bzip2; pipe it through bzcat"),
            [0xfd, b'7', b'z', b'X', ..] => bail!("this is xz; pipe it through xzcat"),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => bail!("this is zstd; pipe it through zstdcat"),
            [b'P', b'K', 3, 4, ..] => bail!("this is a zip file or a workbook; save it as text"),
            [_, b't', b'a', b'e', ..] | [b'e', b'a', b't', 0..=15, ..] => {
                bail!("this is blktrace's binary output; pipe it through blkparse")
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                bail!("this is UTF-32; save it as UTF-8")
            }
            _ if start.get(257..262) == Some(b"ustar") => bail!("this is a tar file; unpack it"),
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Encoding::Utf16Little,
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Encoding::Utf16Big,
            _ => Encoding::Bytes,
        };
        let source = BufReader::with_capacity(1 << 16, source);
        Ok(Self { source, encoding, number: 0, after_return: false, units: vec![], returned: None })
    }

    pub fn next(&mut self) -> Result<Option<Line>> {
        if let Some(line) = self.returned.take() {
            return Ok(Some(line));
        }
        loop {
            self.number += 1;
            let number = self.number;
            let Some(text) = self.raw().map_err(|error| anyhow!("line {number}: {error}"))? else {
                return Ok(None);
            };
            // Joined files have byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
            let text = text.trim_matches(|character: char| {
                character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\x1a')
            });
            let content = text.trim_start_matches([',', ';', '"', ' ', '\t']);
            let is_comment = (content.starts_with('#') || content.starts_with("//"))
                && !SPREADSHEET_ERRORS.iter().any(|error| content.starts_with(error));
            if !content.is_empty() && !is_comment {
                return Ok(Some(Line { number, text: text.replace('\u{a0}', " ") }));
            }
        }
    }

    /// Makes `line` the next one again.
    pub fn put_back(&mut self, line: Line) {
        self.returned = Some(line);
    }

    fn raw(&mut self) -> Result<Option<String>> {
        ensure!(self.number <= MOST_LINES, "the trace is longer than {MOST_LINES} lines; cut it");
        self.units.clear();
        loop {
            let unit = self.unit()?;
            let after_return = std::mem::replace(&mut self.after_return, unit == Some(0x0d));
            match unit {
                None if self.units.is_empty() => return Ok(None),
                Some(0x0a) if after_return => {}
                None | Some(0x0a | 0x0d) => break,
                Some(0) => bail!("there is a zero byte, so this is not text"),
                Some(unit) => self.units.push(unit),
            }
            ensure!(
                self.units.len() <= LONGEST_LINE,
                "the line is longer than the limit of {LONGEST_LINE} characters"
            );
        }
        if self.encoding != Encoding::Bytes {
            return Ok(Some(String::from_utf16_lossy(&self.units)));
        }
        let bytes = self.units.iter().map(|unit| *unit as u8).collect();
        let latin = |_| String::from_utf16_lossy(&self.units);
        Ok(Some(String::from_utf8(bytes).unwrap_or_else(latin)))
    }

    fn unit(&mut self) -> Result<Option<u16>> {
        let Some(first) = self.byte()? else { return Ok(None) };
        if self.encoding == Encoding::Bytes {
            return Ok(Some(first.into()));
        }
        let Some(second) = self.byte()? else {
            bail!("the file ends in the middle of a character")
        };
        Ok(Some(match self.encoding {
            Encoding::Utf16Big => u16::from_be_bytes([first, second]),
            _ => u16::from_le_bytes([first, second]),
        }))
    }

    fn byte(&mut self) -> Result<Option<u8>> {
        let byte = self.source.fill_buf().map_err(unreadable)?.first().copied();
        self.source.consume(usize::from(byte.is_some()));
        Ok(byte)
    }
}

/// The first bytes of `source`, and all of it to read again.
fn peek(mut source: impl Read + 'static) -> Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    source.by_ref().take(512).read_to_end(&mut start).map_err(unreadable)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

fn unreadable(error: std::io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::InvalidInput | ErrorKind::InvalidData => {
            anyhow!("the gzip data is damaged or cut short ({error})")
        }
        _ => anyhow!(cause(error)),
    }
}
