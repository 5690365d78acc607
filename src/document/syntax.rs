//! From a file to a tree of nodes.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use toml::de::{DeTable, DeValue};

use super::encoding::decode;
use super::mistake::Source;
use super::node::{Item, Node};
use super::{Mistake, Parsed, Place};

const MAX_FILE_BYTES: usize = 4 << 20;

pub(crate) fn load(path: &Path) -> Parsed<Node> {
    parse(&path.display().to_string(), &read(path)?)
}

/// Loads a file that holds secrets. Its mistakes quote only what is under the `public` keys.
pub(crate) fn load_private(path: &Path, public: &'static [&'static str]) -> Parsed<Node> {
    parse_with(&path.display().to_string(), &read(path)?, Some(public))
}

/// One top-level value, from a file that may be broken on other lines.
pub(crate) fn load_value(path: &Path, key: &str) -> Option<Node> {
    let text = decode(&read(path).ok()?).text;
    text.lines().take_while(|line| !line.trim_start().starts_with('[')).find_map(|line| {
        let (name, value) = parse("", line.as_bytes()).ok()?.entries().ok()?.first()?.clone();
        name.text().ok()?.eq_ignore_ascii_case(key).then_some(value)
    })
}

fn read(path: &Path) -> Parsed<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Mistake::new(format!("cannot read {}: {error}", path.display())))?;
    Ok(bytes)
}

/// `path` is only shown in errors.
pub(crate) fn parse(path: &str, bytes: &[u8]) -> Parsed<Node> {
    parse_with(path, bytes, None)
}

fn parse_with(path: &str, bytes: &[u8], public: Option<&'static [&'static str]>) -> Parsed<Node> {
    if bytes.len() > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(Mistake::new(format!("{path} is too large: the limit is {limit} MiB")));
    }
    let decoded = decode(bytes);
    let source = Arc::new(Source { path: path.into(), text: decoded.text, public });
    let builder = Builder { source: &source, legacy: decoded.legacy };
    let table = DeTable::parse(&source.text).map_err(|error| {
        let place = Place::new(&source, error.span().unwrap_or_default());
        let mistake = place.mistake(error.message());
        match syntax_hint(&place, error.message(), decoded.legacy) {
            Some(hint) => mistake.help(hint),
            None => mistake,
        }
    })?;
    builder.node(0..0, &DeValue::Table(table.into_inner()))
}

const SAVE_AS_UTF8: &str = "the file is in a code page such as Windows-1251 or GBK, which it does not name; save it as UTF-8";

fn syntax_hint(place: &Place, message: &str, legacy: bool) -> Option<&'static str> {
    let line = place.line().0.split('#').next().unwrap_or_default();
    let decimal_comma = line.split('=').skip(1).any(|value| {
        let rest = value.trim_start_matches([' ', '-']);
        let after_digits = rest.trim_start_matches(|c: char| c.is_ascii_digit());
        after_digits.len() < rest.len()
            && matches!(after_digits.as_bytes(), [b',', b'0'..=b'9', ..])
    });
    Some(match () {
        () if legacy && !line.is_ascii() => SAVE_AS_UTF8,
        () if decimal_comma => "a decimal comma is ambiguous; write a point, as in 0.1",
        () if line.contains(['“', '”', '«', '»', '„', '‘', '’']) => {
            "these are typographic quotes; use straight ones (\")"
        }
        () if line.contains(['\u{A0}', '\u{202F}', '\u{3000}', '\u{200B}']) => {
            "the line holds a no-break or wide space; type a plain one"
        }
        () if line.contains(['＝', '，', '：', '−', '–']) => {
            "the line holds a wide or typographic sign; type a plain =, comma or minus"
        }
        () if message.contains("recurs") => "tables and lists may nest 80 deep at most",
        () if message.contains("duplicate") && line.trim_start().starts_with('[') => {
            "a section that repeats takes double brackets, as in [[bus]]"
        }
        () if message.contains("escape") => "put text with backslashes in single quotes",
        () if line.contains('=')
            && !line.contains(['"', '\'', '[', '{'])
            && !message.contains("duplicate") =>
        {
            "text and times go in quotes, as in \"1s\"; true and false are lower case; numbers have no leading zeros"
        }
        () => return None,
    })
}

struct Builder<'a> {
    source: &'a Arc<Source>,
    legacy: bool,
}

impl Builder<'_> {
    fn node(&self, range: Range<usize>, value: &DeValue) -> Parsed<Node> {
        let place = Place::new(self.source, range);
        let item = match value {
            DeValue::String(text) => return self.text(place, text),
            DeValue::Boolean(flag) => Item::Flag(*flag),
            DeValue::Integer(_) | DeValue::Float(_) => Item::Number(place.written().into()),
            DeValue::Datetime(_) => Item::Text(place.written().into()),
            DeValue::Array(items) => Item::List(
                items
                    .iter()
                    .map(|item| self.node(item.span(), item.get_ref()))
                    .collect::<Parsed<_>>()?,
            ),
            DeValue::Table(table) => {
                let mut entries = Vec::with_capacity(table.len());
                for (key, value) in table {
                    let key = self.text(Place::new(self.source, key.span()), key.get_ref())?;
                    entries.push((
                        Node { is_key: true, ..key },
                        self.node(value.span(), value.get_ref())?,
                    ));
                }
                Item::Table(entries)
            }
        };
        Ok(Node { place, item, is_key: false })
    }

    fn text(&self, place: Place, text: &str) -> Parsed<Node> {
        if self.legacy && !place.written().is_ascii() && text.contains(char::REPLACEMENT_CHARACTER)
        {
            return Err(place.mistake("this text is not UTF-8").help(SAVE_AS_UTF8));
        }
        Ok(Node { place, item: Item::Text(text.into()), is_key: false })
    }
}
