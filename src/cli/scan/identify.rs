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
    // Models that can be written come first: once one fits, its write-only registers are spared.
    let (writable, read_only): (Vec<_>, Vec<_>) = profiles
        .iter()
        .partition(|profile| profile.points.iter().any(|point| point.row.write.writable));
    let mut fitting: Vec<&Profile> = Vec::new();
    for profile in writable {
        if fits(prober, unit, profile, &fitting).await? {
            fitting.push(profile);
        }
    }
    // The others are known by a model code, so one fit is enough, and each try may cost a timeout.
    for profile in read_only {
        if fitting.is_empty() && fits(prober, unit, profile, &[]).await? {
            fitting.push(profile);
        }
    }
    Ok(fitting.into_iter().map(|profile| profile.name.clone()).collect())
}

async fn fits(
    prober: &mut Prober<'_>,
    unit: Unit,
    profile: &Profile,
    fitting: &[&Profile],
) -> Result<bool, Trouble> {
    let Some(condition) = &profile.identify else { return Ok(false) };
    let mut blocks: Vec<Block> = Vec::new();
    for span in atoms(condition.inputs().flat_map(|id| spans_behind(profile, id))) {
        // What is a plain register in one model may be write-only in another that already fits.
        if fitting.iter().any(|known| known.forbidden.touches(span)) {
            return Ok(false);
        }
        let Some(block) = prober.read(unit, span).await? else { return Ok(false) };
        blocks.push(block);
    }
    Ok(condition.holds(profile, &blocks[..]) == Ok(true))
}

fn spans_behind(profile: &Profile, id: PointId) -> Vec<Span> {
    profile
        .point(id)
        .span
        .into_iter()
        .chain(profile.inputs(id).flat_map(|input| spans_behind(profile, input)))
        .collect()
}
