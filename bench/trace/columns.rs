//! Traces with one request to a row. A format without a header is a header that goes unsaid.

use anyhow::{Result, anyhow, bail, ensure};
use lullfs::units::{Size, Span};

use super::lines::excerpt;
use super::number::{self, SECTOR, is_whole};
use super::{Entry, Format};

/// The columns of files that have no header.
const UNSAID: [(Format, &str); 5] = [
    (Format::Msr, "timestamp,hostname,disknumber,type,offset,size"),
    (Format::Spc, "asu,lba,size,opcode,timestamp"),
    (Format::Mqsim, "time_ns,device,sector,sectors,is_read"),
    (Format::Csv, "time_us,op,lbn,bytes"),
    (Format::Csv, "time_us,disk,op,sector256,bytes,start_us,done_us"),
];

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Time(Span),
    Host,
    Device,
    Operation,
    /// 1 for a read and 0 for a write.
    IsRead,
    Address(Size),
    Length(Size),
    Unused,
}

pub struct Columns {
    format: Format,
    names: Vec<String>,
    roles: Vec<Role>,
}

impl Columns {
    /// `None` unless `line` is a header that names most of what a request needs.
    pub fn from_header(line: &str, wanted: Option<Format>) -> Option<Result<Self>> {
        let names: Vec<String> = fields(line).into_iter().map(name).collect();
        let has = |name: &str| names.iter().any(|other| other == name);
        let format = match wanted {
            Some(Format::Blkparse | Format::Fio) => return None,
            Some(format) => format,
            None if has("asu") => Format::Spc,
            None if has("timestamp") && (has("hostname") || has("disknumber")) => Format::Msr,
            None => Format::Csv,
        };
        let columns = Self::named(format, names);
        let count = |is: fn(&Role) -> bool| columns.roles.iter().filter(|role| is(role)).count();
        let needs = [
            ("time_s, time_ms, time_us or time_ns", count(|role| matches!(role, Role::Time(_)))),
            ("op", count(|role| matches!(role, Role::Operation | Role::IsRead))),
            ("offset, lbn or sector256", count(|role| matches!(role, Role::Address(_)))),
            ("bytes or sectors", count(|role| matches!(role, Role::Length(_)))),
        ];
        if needs.iter().filter(|(_, count)| *count > 0).count() < 3 {
            return None;
        }
        Some(match needs.iter().find(|(_, count)| *count != 1) {
            Some((names, _)) => Err(anyhow!("the header needs exactly one column named {names}")),
            None => Ok(columns),
        })
    }

    /// The headerless format of which `line` is a request.
    pub fn recognise(line: &str, wanted: Option<Format>) -> Option<Self> {
        let fields = fields(line);
        let known = UNSAID.iter().filter(|(format, _)| wanted.is_none_or(|only| only == *format));
        let mut known = known.map(|(format, header)| {
            Self::named(*format, header.split(',').map(str::to_owned).collect())
        });
        known.find(|columns| {
            let may_have_more = matches!(columns.format, Format::Msr | Format::Spc);
            let fits = may_have_more || fields.len() == columns.roles.len();
            fits && columns.request(&fields).is_ok()
        })
    }

    fn named(format: Format, names: Vec<String>) -> Self {
        let role = |name: &String| match name.as_str() {
            "timestamp" | "time" if format == Format::Msr => Role::Time(Span(100)),
            "timestamp" | "time" if format == Format::Spc => Role::Time(Span::secs(1)),
            "times" => Role::Time(Span::secs(1)),
            "timems" => Role::Time(Span::millis(1)),
            "timeus" => Role::Time(Span::micros(1)),
            "timens" | "arrivalns" => Role::Time(Span(1)),
            "hostname" | "host" => Role::Host,
            "disknumber" | "disk" | "device" | "asu" => Role::Device,
            "type" if format == Format::Mqsim => Role::IsRead,
            "isread" => Role::IsRead,
            "op" | "opcode" | "operation" | "type" => Role::Operation,
            "offset" => Role::Address(Size(1)),
            "lba" | "lbn" | "sector" | "startsector" => Role::Address(SECTOR),
            "sector256" => Role::Address(Size(256)),
            "size" | "bytes" => Role::Length(Size(1)),
            "sectors" => Role::Length(SECTOR),
            _ => Role::Unused,
        };
        let is_mqsim = names.iter().any(|name| name == "arrivalns");
        if is_mqsim && format == Format::Csv {
            return Self::named(Format::Mqsim, names);
        }
        let names: Vec<String> = names.iter().map(|text| name(text)).collect();
        Self { format, roles: names.iter().map(role).collect(), names }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    pub(super) fn entry(&self, line: &str) -> Result<Entry> {
        let fields = fields(line);
        self.request(&fields).or_else(|error| {
            // Files that were joined repeat their header.
            let repeats = self.names.iter().zip(&fields).all(|(own, field)| *own == name(field));
            if repeats && fields.len() >= self.names.len() {
                Ok(Entry::Nothing)
            } else {
                Err(error)
            }
        })
    }

    fn request(&self, fields: &[&str]) -> Result<Entry> {
        let needed = self.roles.iter().rposition(|role| *role != Role::Unused).map_or(0, |i| i + 1);
        ensure!(
            fields.len() >= needed,
            "a line of this {} trace needs {needed} fields, and this has {}",
            self.format,
            fields.len()
        );
        // More fields may be a number that a comma has split. Only SPC allows fields of one's own.
        let most = match self.format {
            Format::Spc => usize::MAX,
            Format::Msr => self.roles.len().max(7),
            _ => self.roles.len(),
        };
        ensure!(
            fields.iter().skip(most).all(|field| field.is_empty()),
            "a line of this {} trace has at most {most} fields, and this has {}",
            self.format,
            fields.len()
        );
        let (mut nanos, mut writes, mut offset, mut len) = (0, None, Size::ZERO, Size::ZERO);
        let (mut host, mut device) = (None, "0");
        for (role, field) in self.roles.iter().zip(fields) {
            match role {
                Role::Time(unit) => {
                    ensure!(
                        self.format != Format::Mqsim || is_whole(field),
                        "the time {} is not a whole number of nanoseconds",
                        excerpt(field)
                    );
                    nanos = number::time(field, *unit)?;
                }
                Role::Host => host = Some(*field),
                Role::Device => {
                    let field = field.strip_suffix(".0").unwrap_or(field);
                    let is_named = self.format == Format::Csv && !field.is_empty();
                    ensure!(is_named || is_whole(field), "{} is no device number", excerpt(field));
                    device = field;
                }
                Role::Operation => writes = operation(field)?,
                Role::IsRead => {
                    ensure!(matches!(*field, "0" | "1"), "the type is not 1 (read) or 0 (write)");
                    writes = Some(*field == "0");
                }
                Role::Address(unit) => offset = number::size(field, *unit, "address")?,
                Role::Length(unit) => len = number::size(field, *unit, "length")?,
                Role::Unused => {}
            }
        }
        let device =
            host.map_or(device.to_owned(), |host| format!("{}_{device}", host.to_lowercase()));
        Ok(writes
            .map_or(Entry::NoData, |writes| Entry::transfer(nanos, &device, writes, offset, len)))
    }
}

/// Whether it writes, or `None` if it moves no data.
fn operation(field: &str) -> Result<Option<bool>> {
    Ok(match field.to_ascii_lowercase().as_str() {
        "r" | "read" => Some(false),
        "w" | "write" => Some(true),
        "flush" | "trim" | "discard" => None,
        _ => bail!("the operation {} is not R, W, Read or Write", excerpt(field)),
    })
}

/// Whether `line` is words, as a title is, and so cannot be a damaged request.
pub fn is_heading(line: &str) -> bool {
    let is_number = |field: &&str| field.starts_with(|first: char| first.is_ascii_digit());
    let fields = fields(line);
    fields.len() > 1
        && !is_number(&fields[0])
        && fields.iter().copied().filter(is_number).count() < 2
}

/// A column's name without its case, spaces and punctuation.
fn name(field: &str) -> String {
    field.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Splits at the first kind of separator that `line` has outside quotes. Commas come late, because
/// beside the others they are decimal.
fn fields(line: &str) -> Vec<&str> {
    let split = |is_separator: &dyn Fn(char) -> bool| -> Vec<&str> {
        let mut quoted = false;
        let parts = line.split(|character| {
            quoted ^= character == '"';
            !quoted && is_separator(character)
        });
        parts.map(|part| part.trim().trim_matches(['"', '\'']).trim()).collect()
    };
    for separator in [';', '|', '\t', ','].into_iter().filter(|mark| line.contains(*mark)) {
        let mut fields = split(&|character| character == separator);
        if separator == '\t' && fields.iter().any(|field| field.ends_with(',')) {
            continue;
        }
        // Tabs also pad columns, and then they come in runs.
        fields.retain(|field| separator != '\t' || !field.is_empty());
        if fields.len() >= 4 || (separator == ',' && fields.len() > 1) {
            return fields;
        }
    }
    let mut fields = split(&|character| character.is_whitespace() || character == ';');
    fields.retain(|field| !field.is_empty());
    fields
}
