//! Text and times as JSON.

use jiff::Timestamp;
use jiff::fmt::temporal::DateTimePrinter;

pub(crate) fn write_json_text(out: &mut Vec<u8>, text: &str) {
    // Writing to a `Vec` cannot fail.
    let _ = serde_json::to_writer(out, text);
}

/// RFC 3339 in UTC, to the millisecond, without quotes.
pub(crate) fn write_time(out: &mut Vec<u8>, time: Timestamp) {
    const PRINTER: DateTimePrinter = DateTimePrinter::new().precision(Some(3));
    let _ = PRINTER.print_timestamp(&time, out);
}
