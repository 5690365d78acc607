//! Wording shared by the log, the tables and the errors.

use std::borrow::Cow;
use std::time::Duration;

/// Escapes what could end a line, drive a terminal or reorder the text around it.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let unsafe_in_a_line =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_in_a_line) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if unsafe_in_a_line(c) { escaped.extend(c.escape_default()) } else { escaped.push(c) }
    }
    Cow::Owned(escaped)
}

/// A duration as one would say it: `3.6 ms`, `700 ms`, `1.5 s`, `2 min`.
pub(crate) fn brief(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let (amount, unit) = match seconds {
        ..1.0 => (seconds * 1e3, "ms"),
        ..120.0 => (seconds, "s"),
        ..7200.0 => (seconds / 60.0, "min"),
        _ => (seconds / 3600.0, "h"),
    };
    let tenths = if amount < 10.0 { 10.0 } else { 1.0 };
    format!("{} {unit}", (amount * tenths).round() / tenths)
}

/// `1 device`, `5 devices`, `3 buses`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    let ending = match count {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{count} {noun}{ending}")
}

/// The first few of many names.
pub(crate) fn some_names<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 6;
    let more = names.len().saturating_sub(SHOWN);
    let shown = names.take(SHOWN).collect::<Vec<_>>().join(", ");
    if more == 0 { shown } else { format!("{shown} and {more} more") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_breaks_and_terminal_codes_become_visible() {
        assert_eq!(printable("a\nb\x1b[31m\u{202E}щит"), "a\\nb\\u{1b}[31m\\u{202e}щит");
    }

    #[test]
    fn durations_take_the_unit_that_suits_them() {
        let worded = [3_646, 700_000, 1_500_000, 60_000_000, 600_000_000]
            .map(|micros| brief(Duration::from_micros(micros)));
        assert_eq!(worded, ["3.6 ms", "700 ms", "1.5 s", "60 s", "10 min"]);
    }
}
