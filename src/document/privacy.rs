//! Which lines of a file an error may quote. Errors reach the log, and a config holds secrets.
//!
//! This works on the text and not on the tree, since a file with a syntax error has no tree.

use super::spelling::closest;

const LONGEST_QUOTED_LINE: usize = 4096;
const LONGEST_KEY: usize = 40;
/// How a word in the key of a secret begins, spelt rightly or not, and how one ends.
const SECRET_STARTS: [&str; 7] = ["pas", "pw", "tok", "secret", "auth", "cred", "bearer"];
const SECRET_ENDS: [&str; 4] = ["key", "token", "secret", "password"];

/// Whether the last line of `text` may belong to something other than the `public` top-level keys.
/// A misspelt header is therefore private too.
pub(super) fn ends_in_private(text: &str, public: &[&str]) -> bool {
    let is_public = |line: &str| closest(first_word(line), public.iter().copied()).is_some();
    let (mut in_section, mut has_key, mut private) = (false, false, false);
    for line in text.lines().map(str::trim) {
        if is_header(line) {
            (in_section, private) = (true, !is_public(line));
        } else if in_section || line.is_empty() || line.starts_with('#') {
            continue;
        } else if line.contains(['=', ':']) {
            // It lasts until the next header, since the value may go on over many lines.
            (has_key, private) = (true, private || !is_public(line));
        } else {
            // A pattern of `include` may have caught a file with a bare password in it. The fence
            // of a pasted code block is none.
            private |= !has_key && !line.starts_with("```");
        }
    }
    private || text.lines().last().is_some_and(is_stray_secret)
}

/// A line of an output whose header is missing or commented out.
fn is_stray_secret(line: &str) -> bool {
    let line = line.to_lowercase();
    let key = line.split_once(['=', ':']).map_or(first_word(&line), |(key, _)| key);
    let looks_secret = |word: &str| {
        SECRET_STARTS.iter().any(|start| word.starts_with(start))
            || SECRET_ENDS.iter().any(|end| word.ends_with(end))
    };
    key.split(|c: char| !c.is_alphanumeric()).any(looks_secret)
        || ["output", "url"].contains(&first_word(&line))
}

fn is_header(line: &str) -> bool {
    let line = line.split('#').next().unwrap_or_default().trim_end();
    let is_row_of_a_list = line.ends_with(',') || first_word(line).starts_with(char::is_numeric);
    line.starts_with('[') && !is_row_of_a_list
}

fn first_word(line: &str) -> &str {
    let line = line.trim_start_matches(['[', ' ', '\t', '"', '\'']);
    line.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or_default()
}

/// For a line outside the private sections, or in a file that has none.
pub(super) fn may_quote(line: &str) -> bool {
    let squeezed: String = line.to_lowercase().split_whitespace().collect();
    let has_login = squeezed.split_once(':').is_some_and(|(_, rest)| rest.contains('@'));
    !(has_login
        || squeezed.contains("password=")
        || squeezed.contains("token=")
        || line.len() > LONGEST_QUOTED_LINE)
}

/// The key to which the byte at `offset` belongs, if it can be told from a value.
pub(super) fn key_at(line: &str, offset: usize) -> Option<&str> {
    let mut key = leading_key(line);
    let (mut quote, mut escaped, mut in_table) = (None, false, false);
    for (at, c) in line[..offset].char_indices() {
        match (quote, c) {
            _ if escaped => escaped = false,
            (Some('"'), '\\') => escaped = true,
            (Some(open), _) if c == open => quote = None,
            (None, '"' | '\'') => quote = Some(c),
            (None, '#') => break,
            (None, '{') if line[..at].trim_end().ends_with('=') => {
                in_table = true;
                key = leading_key(&line[at + 1..]).or(key);
            }
            (None, ',') if in_table => key = leading_key(&line[at + 1..]).or(key),
            _ => {}
        }
    }
    key
}

fn leading_key(text: &str) -> Option<&str> {
    let (key, value) = text.split_once(['=', ':'])?;
    let key = key.trim();
    // A pasted token may end in `=`.
    let has_value = !value.trim_matches(['=', ' ', '"', '\'']).is_empty();
    let is_word = key.chars().all(|c| c.is_ascii_alphabetic() || "_.-".contains(c));
    (has_value && is_word && (1..=LONGEST_KEY).contains(&key.len())).then_some(key)
}

/// The message without the value, or a beginning of it, in backticks.
pub(super) fn without_value(message: &str, value: &str) -> String {
    const INSTEAD: &str = "this value";
    let lower = value.trim().to_lowercase();
    let mut message = message.to_owned();
    for form in [value, value.trim(), &lower] {
        message = message.replace(&format!("`{form}`"), INSTEAD);
    }
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.find(|part| part.len() > 1 && lower.starts_with(part)) {
        Some(part) => message.replace(&format!("`{part}`"), INSTEAD),
        None => message,
    }
}
