//! Patterns for devices, in the commands that change nothing.

use crate::document::{Mistake, Parsed};
use crate::profile::Pattern;

/// The names that `written` stands for, of which there must be some. A device's exact name means
/// that device alone, even if it holds a `*`.
pub(super) fn matching(written: &str, names: &[String]) -> Parsed<Vec<String>> {
    if names.iter().any(|name| name == written) {
        return Ok(vec![written.into()]);
    }
    let pattern = Pattern::new(written);
    let found: Vec<_> = names.iter().filter(|name| pattern.is(name)).cloned().collect();
    if !found.is_empty() {
        return Ok(found);
    }
    let message = match Pattern::has_wildcard(written) {
        true => format!("no device matches `{written}`"),
        false => format!("there is no device `{written}`"),
    };
    Err(Mistake::new(message).suggest(written, names.iter().map(String::as_str)))
}
