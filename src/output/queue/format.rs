//! Corrects the times of records that were made while the clock was not set.

use crate::clock::{self, BootTime};

/// The last field of a line whose time is in doubt.
const LINE_MARK: &str = ",clock_unset=\"";

#[derive(Clone, Copy, Debug)]
pub(crate) enum Format {
    Json,
    /// Whole lines, each with its time in nanoseconds.
    LineProtocol,
}

impl Format {
    /// `None` if the payload has no mark, or its time cannot be corrected now.
    pub(super) fn correct_time(self, payload: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Json => clock::correct_record(payload),
            Self::LineProtocol => correct_lines(payload),
        }
    }
}

fn correct_lines(payload: &[u8]) -> Option<Vec<u8>> {
    // All lines of a record have the mark or none has.
    clock_mark(payload)?;
    let text = str::from_utf8(payload).ok()?;
    correct_line(text.lines().next_back()?)?;
    let mut corrected = String::new();
    for line in text.split_inclusive('\n') {
        corrected += correct_line(line).as_deref().unwrap_or(line);
    }
    Some(corrected.into_bytes())
}

/// When a line was made, if its time is that of a clock that was not set.
pub(crate) fn clock_mark(line: &[u8]) -> Option<BootTime> {
    // Most lines cost only a few bytes' look.
    let last_space = line.iter().rposition(|byte| *byte == b' ')?;
    if !line[..last_space].ends_with(b"\"") {
        return None;
    }
    Some(MarkedLine::parse(str::from_utf8(line).ok()?)?.taken)
}

struct MarkedLine<'a> {
    /// All that comes before the mark.
    fields: &'a str,
    taken: BootTime,
    nanoseconds: i64,
}

impl<'a> MarkedLine<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (fields, time) = line.trim_end().rsplit_once(' ')?;
        let (fields, mark) = fields.strip_suffix('"')?.rsplit_once(LINE_MARK)?;
        Some(Self { fields, taken: BootTime::parse(mark)?, nanoseconds: time.parse().ok()? })
    }
}

fn correct_line(line: &str) -> Option<String> {
    let MarkedLine { fields, taken, nanoseconds } = MarkedLine::parse(line)?;
    let time = taken.corrected()?;
    // These tell apart the records of one millisecond.
    let nanoseconds = nanoseconds.rem_euclid(1_000_000);
    Some(format!("{fields} {}{nanoseconds:06}\n", time.as_millisecond()))
}
