//! Which profiles' `identify` conditions hold for a unit.

use super::prober::Prober;
use crate::control::Trouble;
use crate::model::{Block, PointId, Span, Unit};
use crate::plan::atoms;
use crate::profile::Profile;

pub(super) async fn fitting(
    prober: &mut Prober<'_>,
    unit: Unit,
    profiles: &[Profile],
) -> Result<Vec<String>, Trouble> {
    let mut fitting: Vec<&Profile> = Vec::new();
    for profile in profiles {
        // What is a plain register in one model may be write-only in another that already fits.
        let is_safe = |span: &Span| !fitting.iter().any(|known| known.forbidden.touches(*span));
        let Some(condition) = &profile.identify else { continue };
        let spans = atoms(condition.inputs().flat_map(|id| spans_behind(profile, id)));
        let mut blocks: Vec<Block> = Vec::new();
        for &span in spans.iter().take_while(|span| is_safe(span)) {
            let Some(block) = prober.read(unit, span).await? else { break };
            blocks.push(block);
        }
        if blocks.len() == spans.len() && condition.holds(profile, &blocks[..]) == Ok(true) {
            fitting.push(profile);
        }
    }
    Ok(fitting.into_iter().map(|profile| profile.name.clone()).collect())
}

fn spans_behind(profile: &Profile, id: PointId) -> Vec<Span> {
    profile
        .point(id)
        .span
        .into_iter()
        .chain(profile.inputs(id).flat_map(|input| spans_behind(profile, input)))
        .collect()
}
