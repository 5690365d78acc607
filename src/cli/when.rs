//! Times on the command line.

use jiff::{Timestamp, ZonedDateTime};

/// A local time, or a span back from now.
pub(super) fn parse(text: &str) -> Result<Timestamp, String> {
    crate::history::parse_time(text, &ZonedDateTime::now())
}
