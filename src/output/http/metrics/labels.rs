//! Turns the repeat numbers in a point's name into labels.

use std::borrow::Cow;

/// Labels that this output, Prometheus or its alerts give another meaning.
const RESERVED: [&str; 11] = [
    "alertname",
    "device",
    "gateway",
    "instance",
    "job",
    "le",
    "order",
    "point",
    "quantile",
    "text",
    "unit",
];

/// A label and its number.
type Repeat<'a> = (Cow<'a, str>, &'a str);

/// The name without its numbers, and a label for each. No two names give the same.
///
/// A number is labelled by the word before it, or `order` if it is a harmonic's. Where that word
/// cannot be a label, or would not say where the number stood, its place does: `index_2`.
pub(super) fn split(name: &str) -> (String, Vec<Repeat<'_>>) {
    let parts: Vec<_> = name.split('.').collect();
    let words: Vec<_> = parts.iter().copied().filter(|part| !is_number(part)).collect();
    if words.is_empty() {
        return (name.into(), Vec::new());
    }
    let label = |place: usize| match place.checked_sub(1).map(|before| parts[before]) {
        Some(word) if place + 1 == parts.len() && word.contains("harmonic") => "order".into(),
        Some(word) if is_label(word) && words.iter().filter(|w| **w == word).count() == 1 => {
            word.into()
        }
        _ => format!("index_{}", place + 1).into(),
    };
    let numbers = parts.iter().enumerate().filter(|(_, part)| is_number(part));
    (words.join("."), numbers.map(|(place, number)| (label(place), *number)).collect())
}

fn is_number(part: &str) -> bool {
    !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_label(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_lowercase())
        && word.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && !word.starts_with("index_")
        && !RESERVED.contains(&word)
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap};

    use super::*;

    #[test]
    fn numbers_are_labelled_by_the_word_before_them_or_by_their_place() {
        for (name, expected) in [
            ("frequency", "frequency"),
            ("float.voltage_l1", "float.voltage_l1"),
            ("step.3", "step step=3"),
            ("battery.1.cell.2.voltage", "battery.cell.voltage battery=1 cell=2"),
            ("voltage_harmonic_l2.5", "voltage_harmonic_l2 order=5"),
            ("ввод.2.ток", "ввод.ток index_2=2"),
            ("unit.1.2", "unit index_2=1 index_3=2"),
            ("40001", "40001"),
        ] {
            let (stem, repeats) = split(name);
            let labels = repeats.iter().map(|(label, number)| format!(" {label}={number}"));
            assert_eq!(stem + &labels.collect::<String>(), expected);
        }
    }

    #[test]
    fn no_two_names_give_one_series_and_no_label_comes_twice() {
        const PARTS: [&str; 8] = ["a", "b", "1", "2", "", "harmonic", "order", "index_2"];
        let mut names: Vec<String> = PARTS.map(String::from).into();
        let mut series = HashMap::new();
        while let Some(name) = names.pop() {
            let (stem, repeats) = split(&name);
            let labels: BTreeMap<_, _> = repeats
                .iter()
                .map(|(label, number)| (label.to_string(), number.to_string()))
                .collect();
            assert_eq!(labels.len(), repeats.len(), "{name}");
            assert_eq!(series.insert((stem, labels), name.clone()), None, "{name}");
            if name.matches('.').count() < 4 {
                names.extend(PARTS.map(|part| format!("{name}.{part}")));
            }
        }
    }
}
