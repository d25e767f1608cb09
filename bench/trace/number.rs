//! The numbers in a trace, read exactly: a Windows file time has more digits than an `f64`.

use anyhow::{Result, anyhow, ensure};
use lullfs::units::{Size, Span};

use super::lines::excerpt;

pub const SECTOR: Size = Size(512);

pub fn is_whole(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// `text` counts `unit`s. `what` names the field in an error.
pub fn size(text: &str, unit: Size, what: &str) -> Result<Size> {
    // A table library writes a column of whole numbers as 512.0 once it has had a gap.
    let digits = text.strip_suffix(".0").unwrap_or(text);
    ensure!(is_whole(digits), "the {what} {} is not a whole number from 0 up", excerpt(text));
    let bytes = digits.parse::<u64>().ok().and_then(|count| count.checked_mul(unit.0));
    bytes.map(Size).ok_or_else(|| anyhow!("the {what} {} is too large", excerpt(text)))
}

/// `text` counts `unit`s, perhaps with a fraction, and the result nanoseconds.
pub fn time(text: &str, unit: Span) -> Result<i128> {
    let refusal = || anyhow!("the time {} is not a number from 0 up", excerpt(text));
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let exponent: i8 = exponent.parse().map_err(|_| refusal())?;
    // Only a time in seconds is written with a decimal comma; elsewhere it would mark thousands.
    let marks: &[char] = if unit == Span::secs(1) { &['.', ','] } else { &['.'] };
    let (whole, fraction) = mantissa.split_once(marks).unwrap_or((mantissa, ""));
    ensure!(!(whole.is_empty() && fraction.is_empty()), refusal());
    ensure!([whole, fraction].iter().all(|part| part.is_empty() || is_whole(part)), refusal());
    let fraction = &fraction[..fraction.len().min(18)];
    let power = i32::from(exponent) - fraction.len() as i32;
    ensure!(
        power <= 3,
        "the time {} has lost its last digits, as in a spreadsheet; use the original file",
        excerpt(text)
    );
    let digits = whole
        .bytes()
        .chain(fraction.bytes())
        .try_fold(0i128, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
    let scale = 10i128.saturating_pow(power.unsigned_abs());
    let nanos = digits
        .and_then(|digits| digits.checked_mul(unit.0.into()))
        .and_then(|nanos| if power < 0 { Some(nanos / scale) } else { nanos.checked_mul(scale) });
    let nanos = nanos.filter(|nanos| *nanos < 1 << 80);
    nanos.ok_or_else(|| anyhow!("the time {} is too large", excerpt(text)))
}
