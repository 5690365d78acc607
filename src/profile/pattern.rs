//! Choosing points by name.

use wildmatch::WildMatch;

use super::Profile;
use crate::document::Mistake;
use crate::model::PointId;

/// A name in which `*` stands for any text. A block's name also takes in all that is under it.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    text: String,
    whole: WildMatch,
    under: WildMatch,
}

impl Pattern {
    pub fn new(text: &str) -> Self {
        let (whole, under) = (WildMatch::new(text), WildMatch::new(&format!("{text}.*")));
        Self { text: text.into(), whole, under }
    }

    pub fn has_wildcard(text: &str) -> bool {
        text.contains(['*', '?'])
    }

    pub fn matches(&self, name: &str) -> bool {
        self.is(name) || self.under.matches(name)
    }

    /// Matches the name itself, not merely a block that it lies in.
    pub fn is(&self, name: &str) -> bool {
        self.whole.matches(name)
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl Profile {
    /// The points that a pattern names, of which there must be some.
    pub fn matching(&self, pattern: &str) -> Result<Vec<PointId>, Mistake> {
        let compiled = Pattern::new(pattern);
        let literal_start = pattern.split(['*', '?']).next().unwrap_or_default();
        let candidates = self.catalog.starting_with(literal_start);
        let mut found: Vec<_> =
            candidates.filter(|&id| compiled.matches(self.name_of(id))).collect();
        found.sort_unstable();
        if found.is_empty() { Err(self.no_such_point(pattern)) } else { Ok(found) }
    }

    pub fn find(&self, name: &str) -> Result<PointId, Mistake> {
        self.catalog.find(name).ok_or_else(|| self.no_such_point(name))
    }

    pub fn no_such_point(&self, name: &str) -> Mistake {
        Mistake::new(format!("profile {} has no point `{name}`", self.name))
            .help("`pollgate profiles NAME` lists a profile's points")
            .suggest(name, self.catalog.iter().map(|(_, info)| &*info.name))
    }
}
