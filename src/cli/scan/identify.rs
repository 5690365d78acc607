//! Which profiles' `identify` conditions hold for a unit.

use std::path::{Path, absolute};

use crate::cli::prober::Prober;
use crate::config::load_profile;
use crate::control::Trouble;
use crate::document::Parsed;
use crate::model::{Block, PointId, Span, Unit};
use crate::plan::atoms;
use crate::profile::{Pace, Profile, builtin, builtin_names, builtin_text};

/// A unit that serves none of this many of a profile's points is of another model.
const POINTS_TRIED: usize = 3;

/// A profile, as the printed config is to have it.
#[derive(Clone, PartialEq)]
pub(super) struct Model {
    pub name: String,
    /// A built-in name, or a whole path.
    pub source: String,
}

pub(super) struct Candidates {
    builtins: Vec<Profile>,
    /// From `--profile`.
    given: Option<(Model, Profile)>,
}

impl Candidates {
    pub fn load(given: Option<&str>) -> Result<Self, Trouble> {
        let builtins = builtin_names().map(builtin).collect::<Parsed<_>>()?;
        let Some(written) = given else { return Ok(Self { builtins, given: None }) };
        let profile = load_profile(written, Path::new(""))?;
        let source = match builtin_text(written) {
            Ok((name, _)) => name.into(),
            Err(_) => absolute(written)?.display().to_string(),
        };
        Ok(Self { builtins, given: Some((Model { name: profile.name.clone(), source }, profile)) })
    }

    pub fn given_name(&self) -> Option<&str> {
        self.given.as_ref().map(|(model, _)| model.name.as_str())
    }

    pub async fn fitting(
        &self,
        prober: &mut Prober<'_>,
        unit: Unit,
    ) -> Result<Vec<Model>, Trouble> {
        let builtins = fitting(prober, unit, &self.builtins).await?;
        if let Some((model, profile)) = &self.given {
            let is_given = match profile.identify {
                Some(_) => fits(prober, unit, profile, &builtins).await?,
                None => builtins.is_empty() && serves(prober, unit, profile).await?,
            };
            if is_given {
                return Ok(vec![model.clone()]);
            }
        }
        let model =
            |profile: &Profile| Model { name: profile.name.clone(), source: profile.name.clone() };
        Ok(builtins.into_iter().map(model).collect())
    }
}

async fn fitting<'a>(
    prober: &mut Prober<'_>,
    unit: Unit,
    profiles: &'a [Profile],
) -> Result<Vec<&'a Profile>, Trouble> {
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
    Ok(fitting)
}

/// For a model that cannot be recognised: whether the unit at least has its registers.
async fn serves(prober: &mut Prober<'_>, unit: Unit, profile: &Profile) -> Result<bool, Trouble> {
    let is_live = |group: usize| profile.groups[group].pace == Pace::Live;
    let live =
        profile.points.iter().filter(|point| point.is_readable() && is_live(point.row.group.0));
    let mut reads: Vec<_> =
        live.filter_map(|point| profile.request_for(point.request_span()?)).collect();
    reads.dedup();
    for &span in reads.iter().step_by(reads.len().div_ceil(POINTS_TRIED).max(1)) {
        if prober.read(unit, span).await?.is_some() {
            return Ok(true);
        }
    }
    Ok(reads.is_empty())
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
