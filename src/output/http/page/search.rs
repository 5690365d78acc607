//! Which points match what was typed into the page.

use crate::output::latest::{Point, Quality};

/// Each word costs a pass over every point.
const MOST_WORDS: usize = 8;

/// Every word must occur in a point's name, description, group, unit or device, or be its quality.
pub(super) struct Search {
    words: Vec<String>,
    /// Reused, since a search may run over tens of thousands of points each second.
    haystack: String,
}

impl Search {
    pub fn new(typed: &str) -> Self {
        let words = typed.split_whitespace().take(MOST_WORDS).map(str::to_lowercase).collect();
        Self { words, haystack: String::new() }
    }

    pub fn matches(&mut self, device: &str, point: &Point) -> bool {
        if self.words.is_empty() {
            return true;
        }
        let about = &point.info.about;
        self.haystack.clear();
        for text in [device, &point.info.name, &about.description, &about.group, &about.unit] {
            self.haystack.extend([text, "\n"]);
        }
        if self.haystack.is_ascii() {
            self.haystack.make_ascii_lowercase();
        } else {
            self.haystack = self.haystack.to_lowercase();
        }
        self.words.iter().all(|word| self.haystack.contains(word) || is_marked(point, word))
    }
}

fn is_marked(point: &Point, word: &str) -> bool {
    match word {
        "stale" => point.quality == Quality::Stale,
        "bad" => point.quality == Quality::Bad,
        "assumed" => point.info.about.assumed.is_some(),
        _ => false,
    }
}
