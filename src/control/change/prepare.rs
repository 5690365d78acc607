//! What a write depends on, and whether given readings allow it. Nothing here touches the bus.

use jiff::{Unit, ZonedDateTime};

use super::verdict::{Attempted, Stop};
use crate::clock;
use crate::model::{Block, Fault, PointId, Reading, Value, Values};
use crate::profile::{Fields, Formula, Kind, Profile};

const EMPTY_SLOT: &str = "its slot is empty: no such sub-device is fitted";

pub(super) fn parse(profile: &Profile, id: PointId, text: &str) -> Result<Value, String> {
    let codec = &profile.point(id).row.codec;
    if matches!(codec.kind, Kind::Time(_) | Kind::Epoch(_))
        && text.trim().eq_ignore_ascii_case("now")
    {
        if !clock::is_set_now() {
            return Err("this machine's clock is not set, so `now` would be a wrong time".into());
        }
        if matches!(codec.kind, Kind::Epoch(epoch) if epoch.is_utc) {
            return codec.parse(&format!("{:.0}", jiff::Timestamp::now()), "");
        }
        let now = ZonedDateTime::now()
            .datetime()
            .round(Unit::Second)
            .map_err(|error| error.to_string())?;
        return codec.parse(&now.to_string(), "");
    }
    codec.parse(text, &profile.catalog[id].about.unit)
}

pub(super) fn bad_value(profile: &Profile, id: PointId, reason: String) -> Stop {
    Stop::Mistake(if profile.point(id).row.secret {
        "the value is out of range, or not one that it takes".into()
    } else {
        reason
    })
}

/// The points to read before this one is written.
pub(super) fn depends_on(profile: &Profile, id: PointId) -> Vec<PointId> {
    let point = profile.point(id);
    let mut points: Vec<_> = profile.inputs(id).collect();
    points.extend(requires(profile, id).into_iter().flat_map(Formula::inputs));
    for scope in profile.scopes_around(point.scope) {
        points.extend(profile.scopes[scope.index()].present.iter().flat_map(Formula::inputs));
    }
    points.extend(point.is_readable().then_some(id));
    with_inputs(profile, points)
}

/// These points, and all that they are computed from.
pub(super) fn with_inputs(profile: &Profile, mut points: Vec<PointId>) -> Vec<PointId> {
    let mut next = 0;
    while let Some(&known) = points.get(next) {
        for input in profile.inputs(known) {
            if !points.contains(&input) {
                points.push(input);
            }
        }
        next += 1;
    }
    points
}

pub(super) fn requires(profile: &Profile, id: PointId) -> Option<&Formula> {
    profile.point(id).links.as_ref()?.requires.as_ref()
}

/// The point's slot is fitted and in reach, and its precondition holds.
pub(super) fn check_state(profile: &Profile, id: PointId, before: &Values) -> Attempted {
    match reading_of(before, id) {
        _ if !profile.point(id).is_readable() => check_slot(profile, id, before)?,
        None => return Err(Stop::Blocked(EMPTY_SLOT.into())),
        Some(Err(
            fault @ (Fault::Invalid(_) | Fault::Input(_) | Fault::Refused(_) | Fault::Ignored),
        )) => return Err(Stop::Blocked(format!("its present value cannot be read: {fault}"))),
        Some(_) => {}
    }
    match requires(profile, id) {
        Some(requires) if requires.holds(profile, &Fitted(before)) != Ok(true) => {
            let state = state_of(profile, requires, before);
            Err(Stop::Blocked(format!("it needs {}, and {state}", requires.text())))
        }
        _ => Ok(()),
    }
}

/// For a point that has no reading of its own to tell.
fn check_slot(profile: &Profile, id: PointId, before: &Values) -> Attempted {
    let fields = Fitted(before);
    let unknown = |condition| {
        let state = state_of(profile, condition, before);
        Stop::Blocked(format!("the state of its slot cannot be read: {state}"))
    };
    let scopes: Vec<_> = profile.scopes_around(profile.point(id).scope).collect();
    for scope in scopes.into_iter().rev().map(|scope| &profile.scopes[scope.index()]) {
        if let Some(present) = &scope.present {
            // An empty slot's own presence bit has no reading.
            let lacks_input = present.inputs().any(|input| !fields.exists(profile, input));
            match present.holds(profile, &fields) {
                Ok(true) => {}
                Err(_) if !lacks_input => return Err(unknown(present)),
                Ok(false) | Err(_) => return Err(Stop::Blocked(EMPTY_SLOT.into())),
            }
        }
        if let Some((valid, reason)) = &scope.valid {
            match valid.holds(profile, &fields) {
                Ok(true) => {}
                Ok(false) => return Err(Stop::Blocked(reason.to_string())),
                Err(_) => return Err(unknown(valid)),
            }
        }
    }
    Ok(())
}

/// Fresh readings, in which a point that was asked for and is missing belongs to an empty slot.
/// A request may have crossed its registers, but they mean nothing.
pub(super) struct Fitted<'a>(pub &'a Values);

impl Fields for Fitted<'_> {
    fn field(&self, profile: &Profile, id: PointId) -> Reading {
        // What says whether a slot is fitted has a meaning in an empty one too.
        let decides_presence = profile.scopes_around(profile.point(id).scope).any(|scope| {
            let present = profile.scopes[scope.index()].present.as_ref();
            present.is_some_and(|present| present.inputs().any(|input| input == id))
        });
        match decides_presence || self.exists(profile, id) {
            true => self.0.raw[..].field(profile, id),
            false => Err(Fault::NotRead),
        }
    }

    fn exists(&self, _: &Profile, id: PointId) -> bool {
        reading_of(self.0, id).is_some()
    }
}

/// The registers or coils to send, with the bits of other points as they were read.
pub(super) fn registers(
    profile: &Profile,
    id: PointId,
    value: &Value,
    before: &Values,
) -> Attempted<Block> {
    let patch = profile
        .patch(id, value, &Fitted(before))
        .map_err(|reason| bad_value(profile, id, reason))?;
    let current = before.raw.iter().find_map(|block| block.slice(patch.span));
    if patch.is_partial() && current.is_none() {
        return Err(Stop::Blocked("the rest of its register cannot be read".into()));
    }
    Ok(Block { span: patch.span, words: patch.applied_to(current.unwrap_or_default()) })
}

pub(super) fn reading_of(values: &Values, id: PointId) -> Option<&Reading> {
    values.readings.iter().find(|(read, _)| *read == id).map(|(_, reading)| reading)
}

/// `mode is auto`
pub(super) fn state_of(profile: &Profile, condition: &Formula, values: &Values) -> String {
    let state = |id| match reading_of(values, id) {
        Some(Ok(value)) => format!("{} is {value}", profile.name_of(id)),
        Some(Err(fault)) => format!("{} is bad ({fault})", profile.name_of(id)),
        None => format!("{} is not fitted", profile.name_of(id)),
    };
    let mut words = condition.inputs().take(4).map(state).collect::<Vec<_>>().join(", ");
    if let Err(fault @ Fault::Malformed(_)) = condition.holds(profile, &values.raw[..]) {
        words += &format!("; the condition is bad: {fault}");
    }
    words
}
