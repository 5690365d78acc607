//! The word order that a row's columns give.

use super::cell::{Readable, is_blank, pattern, words};
use super::data_type;
use super::header::List;
use super::options::Role;
use super::sheet::Row;

/// Where the words have a column of their own, "little" turns only the words, or only the bytes.
pub(super) fn listed(list: &List, row: &Row) -> Readable<Option<&'static str>> {
    let is_of_words = |column: usize| {
        let heading = words(&list.headings[column]);
        pattern!("word|wort|слов|字序").is_match(&heading) && !heading.contains("byte")
    };
    let columns = list.columns(Role::Order);
    let has_word_column = columns.iter().any(|&column| is_of_words(column));
    let mut found = None;
    for column in columns.into_iter().filter(|&column| !is_blank(row.at(column))) {
        let mut order = data_type::order(row.at(column))?;
        if order == "DCBA" && has_word_column && !row.at(column).eq_ignore_ascii_case(order) {
            order = if is_of_words(column) { "CDAB" } else { "BADC" };
        }
        found = Some(match (found.unwrap_or(order), order) {
            ("ABCD", other) | (other, "ABCD") => other,
            ("CDAB", "BADC") | ("BADC", "CDAB") => "DCBA",
            (one, other) if one == other => one,
            _ => return Err("it has several orders that differ".into()),
        });
    }
    Ok(found)
}
