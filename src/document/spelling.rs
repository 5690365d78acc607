//! Finds what a misspelt word was meant to be.

/// The choice that `written` is most likely a misspelling of.
pub(crate) fn closest<'a>(
    written: &str,
    choices: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let written: String = written.to_lowercase().chars().take(100).collect();
    let likeness = |choice: &str| {
        let choice = choice.to_lowercase();
        let part = written.len().min(choice.len()) > 3
            && (choice.contains(&written) || written.contains(&choice));
        strsim::normalized_damerau_levenshtein(&written, &choice).max(if part { 0.6 } else { 0.0 })
    };
    choices
        .into_iter()
        .map(|choice| (likeness(choice), choice))
        .filter(|(likeness, _)| *likeness >= 0.6)
        .min_by(|a, b| b.0.total_cmp(&a.0))
        .map(|(_, choice)| choice)
}
