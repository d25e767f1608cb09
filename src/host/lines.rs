//! Messages as lines of JSON: on the control socket, to helper processes, and in state files.

use std::io::{self, BufRead, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// One message, with its newline, in a single write.
pub fn write(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

/// The next line, of at most `limit` bytes with its newline. It is empty at the end of the input.
pub fn read_text(from: &mut impl BufRead, limit: u64) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    from.take(limit).read_until(b'\n', &mut line)?;
    if line.len() as u64 == limit && !line.ends_with(b"\n") {
        return Err(io::Error::other(format!("a line is longer than {limit} bytes")));
    }
    Ok(line)
}

/// It fails with `UnexpectedEof` at the end of the input.
pub fn read<Message: DeserializeOwned>(from: &mut impl BufRead, limit: u64) -> io::Result<Message> {
    Ok(serde_json::from_slice(&read_text(from, limit)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_is_too_long_or_missing_is_an_error() {
        let mut text = &b"12\n345\n"[..];
        assert_eq!(read::<u32>(&mut text, 3).unwrap(), 12);
        assert!(read::<u32>(&mut text, 3).unwrap_err().to_string().contains("longer than 3"));
        assert_eq!(read::<u32>(&mut &b""[..], 3).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
