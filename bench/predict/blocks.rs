//! DiskSim's notation: nested `name = value` blocks, with `[ ]` lists and `#` comments.

use std::iter::Peekable;
use std::str::FromStr;

use anyhow::{Result, anyhow, bail, ensure};

use crate::trace::lines::{Line, Lines, excerpt};

const DEEPEST: usize = 16;
const MOST_TOKENS: usize = 4_000_000;

pub struct Value {
    pub line: u64,
    /// A number, a name, or a block's type.
    pub text: String,
    /// A block's fields, or a list's items, which have no names.
    children: Vec<(String, Value)>,
}

impl Value {
    pub fn find(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.0.eq_ignore_ascii_case(name)).map(|child| &child.1)
    }

    pub fn field(&self, name: &str) -> Result<&Self> {
        self.find(name).ok_or_else(|| anyhow!("line {}: this block has no `{name}`", self.line))
    }

    pub fn items(&self) -> impl Iterator<Item = &Self> {
        self.children.iter().map(|child| &child.1)
    }

    pub fn number<T>(&self, what: &str, least: T, most: T) -> Result<T>
    where
        T: FromStr + PartialOrd + std::fmt::Display,
    {
        let number = self.text.parse().ok().filter(|number| least <= *number && *number <= most);
        number.ok_or_else(|| {
            let (line, text) = (self.line, excerpt(&self.text));
            anyhow!("line {line}: {what} must be a number from {least} to {most}, not {text}")
        })
    }

    pub fn number_at<T>(&self, name: &str, least: T, most: T) -> Result<T>
    where
        T: FromStr + PartialOrd + std::fmt::Display,
    {
        self.field(name)?.number(&format!("`{name}`"), least, most)
    }

    /// Zero if it is left out.
    pub fn optional<T>(&self, name: &str, least: T, most: T) -> Result<T>
    where
        T: FromStr + PartialOrd + std::fmt::Display + Default,
    {
        self.find(name).map_or(Ok(T::default()), |_| self.number_at(name, least, most))
    }
}

type Tokens = Peekable<std::vec::IntoIter<Line>>;

/// The first block of the file.
pub fn parse(mut lines: Lines) -> Result<Value> {
    let mut tokens = Vec::new();
    while let Some(Line { number, text }) = lines.next()? {
        let code = text.split('#').next().unwrap_or_default();
        for piece in code.split_inclusive(is_mark) {
            let (word, mark) = piece.split_at(piece.trim_end_matches(is_mark).len());
            let words = [word.trim(), mark].into_iter().filter(|text| !["", ","].contains(text));
            tokens.extend(words.map(|text| Line { number, text: text.to_owned() }));
        }
        ensure!(tokens.len() <= MOST_TOKENS, "line {number}: it has over {MOST_TOKENS} words");
    }
    let last = tokens.last().ok_or_else(|| anyhow!("it is empty"))?.number;
    value(&mut tokens.into_iter().peekable(), last, 0)
}

fn is_mark(character: char) -> bool {
    "{}[]=,".contains(character)
}

fn value(tokens: &mut Tokens, last: u64, depth: usize) -> Result<Value> {
    let first = tokens.next().ok_or_else(|| anyhow!("line {last}: it ends before a value"))?;
    let line = first.number;
    ensure!(depth <= DEEPEST, "line {line}: blocks are nested more than {DEEPEST} deep");
    let closing = match first.text.as_str() {
        "[" => "]",
        mark if mark.contains(is_mark) => bail!(first.refuse("a value was expected")),
        _ if tokens.next_if(|token| token.text == "{").is_some() => "}",
        _ => return Ok(Value { line, text: first.text, children: Vec::new() }),
    };
    let mut children = Vec::new();
    while tokens.next_if(|token| token.text == closing).is_none() {
        let unclosed = || anyhow!("line {last}: it ends with no `{closing}` for line {line}");
        let mut name = tokens.peek().ok_or_else(unclosed)?.clone();
        if closing == "}" {
            tokens.next();
            let assigned = tokens.next().is_some_and(|token| token.text == "=");
            ensure!(
                assigned && !name.text.contains(is_mark),
                name.refuse("expected `name = value`")
            );
        } else {
            name.text.clear();
        }
        children.push((name.text, value(tokens, last, depth + 1)?));
    }
    Ok(Value { line, text: first.text, children })
}
