//! Where a profile's addresses and scales come from.

use std::fmt;

use crate::document::{Node, Parsed};

#[derive(Clone, Debug, Default)]
pub(crate) struct RestsOn {
    pub manual: Vec<String>,
    /// Public code and tables.
    pub sources: Vec<String>,
    /// Real devices whose registers it has been held against.
    pub capture: Vec<String>,
}

impl RestsOn {
    pub(super) fn read(node: &Node) -> Parsed<Self> {
        let section = node.section(&["manual", "sources", "capture"])?;
        let names = |key| section.list(key).iter().map(Node::string).collect::<Parsed<_>>();
        let rests_on = Self {
            manual: names("manual")?,
            sources: names("sources")?,
            capture: names("capture")?,
        };
        if rests_on.is_empty() {
            return Err(node
                .mistake("this names nothing")
                .help("give `manual`, `sources` or `capture`"));
        }
        Ok(rests_on)
    }

    pub fn is_empty(&self) -> bool {
        self.manual.is_empty() && self.sources.is_empty() && self.capture.is_empty()
    }
}

impl fmt::Display for RestsOn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [
            ("manual", &self.manual),
            ("public source", &self.sources),
            ("real capture", &self.capture),
        ];
        let mut parts = Vec::new();
        for (kind, names) in kinds {
            let listed = names.join(", ");
            match names.len() {
                0 => {}
                1 => parts.push(format!("a {kind} ({listed})")),
                2 => parts.push(format!("two {kind}s ({listed})")),
                count => parts.push(format!("{count} {kind}s ({listed})")),
            }
        }
        f.write_str(&parts.join("; "))
    }
}
