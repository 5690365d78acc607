//! Finds the points that a name in a formula stands for, nearest block first.

use crate::document::{Parsed, Place};
use crate::model::{Catalog, PointId};
use crate::profile::pattern::Pattern;

/// Bounds the time and memory that `sum()` over many repeats can take.
const MAX_LOOKED_AT: usize = 20_000_000;

#[derive(Default)]
pub(crate) struct Resolver {
    looked_at: usize,
}

impl Resolver {
    /// At least one point. `prefix` is that of the block in which the name is written.
    pub fn resolve(
        &mut self,
        catalog: &Catalog,
        name: &str,
        prefix: &str,
        place: &Place,
    ) -> Parsed<Box<[PointId]>> {
        let outwards = prefix.rmatch_indices('.').map(|(dot, _)| &prefix[..=dot]).chain([""]);
        for full in outwards.map(|prefix| format!("{prefix}{name}")) {
            let found: Box<[_]> = match full.split_once('*') {
                None => catalog.find(&full).into_iter().collect(),
                Some((start, _)) => {
                    let pattern = Pattern::new(&full);
                    let candidates = catalog.starting_with(start).inspect(|_| self.looked_at += 1);
                    candidates.filter(|&id| pattern.is(&catalog[id].name)).collect()
                }
            };
            self.looked_at += 10 * found.len();
            if self.looked_at > MAX_LOOKED_AT {
                return Err(place.mistake("the formulas of this profile take in too many points"));
            }
            if !found.is_empty() {
                return Ok(found);
            }
        }
        let names =
            catalog.iter().map(|(_, info)| info.name.strip_prefix(prefix).unwrap_or(&info.name));
        Err(place.mistake(format!("there is no point `{name}`")).suggest(name, names))
    }
}
