//! Makes a profile's commands work: once a command's writes are seen, what it waits for comes true.

use super::memory::Memory;
use super::name::Name;
use crate::model::{PointId, Span, Value};
use crate::profile::{Command, CommandStep, EventSource, Formula, Kind, PointWrite, Profile};

/// How far each of the profile's commands has come.
pub(super) struct Commands(Vec<Progress>);

#[derive(Clone, Default)]
struct Progress {
    next_step: usize,
    /// Waits passed on the way, such as for a selection, which end with the command.
    passing: Vec<usize>,
}

impl Commands {
    pub fn new(profile: &Profile) -> Self {
        Self(vec![Progress::default(); profile.commands.len()])
    }

    /// Follows a write to these points, and returns what it changed besides.
    pub fn follow(&mut self, memory: &mut Memory, written: &[PointId]) -> Vec<Span> {
        let profile = memory.profile.clone();
        // All that are broken off come first, so that their undoing spoils no other's effect.
        for (command, progress) in profile.commands.iter().zip(&mut self.0) {
            let is_concerned =
                writes_of(&command.steps).any(|write| written.contains(&write.point));
            if is_concerned && !progress.expects(command, memory, written) {
                progress.end(command, memory);
            }
        }
        let mut changed = Vec::new();
        for (command, progress) in profile.commands.iter().zip(&mut self.0) {
            if progress.expects(command, memory, written) {
                changed.extend(progress.advance(command, memory));
            }
        }
        changed
    }
}

pub(super) fn writes_of(steps: &[CommandStep]) -> impl Iterator<Item = &PointWrite> {
    steps
        .iter()
        .filter_map(|step| if let CommandStep::Write(write) = step { Some(write) } else { None })
}

impl Progress {
    /// This is the command's next write, and the checks before it hold.
    fn expects(&self, command: &Command, memory: &Memory, written: &[PointId]) -> bool {
        let verdict = command.steps[self.next_step..].iter().find_map(|step| match step {
            CommandStep::Check { condition, .. } if !memory.holds(condition) => Some(false),
            CommandStep::Write(PointWrite { point, value }) => {
                // A time of `now` parses as nothing, and any time will do for it.
                let wanted = memory.codec(*point).parse(value, "").ok();
                let is_right = wanted.is_none_or(|wanted| memory.value(*point) == Ok(wanted));
                Some(written.contains(point) && is_right)
            }
            _ => None,
        });
        verdict.unwrap_or(false)
    }

    fn advance(&mut self, command: &Command, memory: &mut Memory) -> Vec<Span> {
        let steps = &command.steps;
        let write_from =
            |from| (from..steps.len()).find(|&at| matches!(steps[at], CommandStep::Write(_)));
        self.next_step = write_from(self.next_step).map_or(steps.len(), |at| at + 1);
        let following = write_from(self.next_step);
        let waits = (self.next_step..following.unwrap_or(steps.len()))
            .filter_map(|at| Some((at, awaited(&steps[at])?)));
        if following.is_none() {
            self.end(command, memory);
        }
        let mut changed = Vec::new();
        for (at, condition) in waits {
            self.passing.extend(following.map(|_| at));
            for id in satisfy(memory, condition, true) {
                changed.extend(memory.profile.point(id).span);
                changed.extend(erase_with(memory, id));
            }
        }
        changed
    }

    fn end(&mut self, command: &Command, memory: &mut Memory) {
        for at in std::mem::take(self).passing {
            if let Some(condition) = awaited(&command.steps[at]) {
                satisfy(memory, condition, false);
            }
        }
    }
}

fn awaited(step: &CommandStep) -> Option<&Formula> {
    if let CommandStep::Wait { condition, .. } = step { Some(condition) } else { None }
}

/// Makes a condition come out as wanted, if setting one bit or enumeration, setting the numbers that
/// it names, or zeroing all its inputs does that. Returns the points that were changed.
pub(super) fn satisfy(memory: &mut Memory, condition: &Formula, wanted: bool) -> Vec<PointId> {
    if memory.holds(condition) == wanted {
        return Vec::new();
    }
    let profile = memory.profile.clone();
    let inputs: Vec<_> = condition.inputs().collect();
    let saved: Vec<_> = inputs
        .iter()
        .filter_map(|&id| profile.point(id).span.map(|span| (id, memory.read(span))))
        .collect();
    let works = |memory: &mut Memory| {
        let works = memory.holds(condition) == wanted;
        if !works {
            saved.iter().for_each(|(id, words)| memory.set_words(*id, words.clone()));
        }
        works
    };
    for &id in &inputs {
        let codec = &profile.point(id).row.codec;
        let choices = match codec.kind {
            Kind::Bool { .. } => vec![Value::Bool(true), Value::Bool(false)],
            _ => codec.names().cloned().collect(),
        };
        if choices.iter().any(|choice| memory.set(id, choice) && works(memory)) {
            return vec![id];
        }
    }
    if wanted {
        let demanded = condition.demanded_values();
        if demanded.iter().all(|(id, value)| memory.set(*id, value)) && memory.holds(condition) {
            return demanded.into_iter().map(|(id, _)| id).collect();
        }
    }
    inputs.iter().for_each(|&id| memory.zero(id));
    if works(memory) { inputs } else { Vec::new() }
}

/// A point that is cleared takes along its event record, its time, and its namesakes in blocks.
fn erase_with(memory: &mut Memory, id: PointId) -> Vec<Span> {
    let profile = memory.profile.clone();
    if matches!(memory.codec(id).kind, Kind::Bool { .. }) || memory.codec(id).is_enumeration {
        return Vec::new();
    }
    let records = profile.events.iter().filter_map(|event| match event.source {
        EventSource::Latest { .. } => (event.time == id).then_some(event.record),
        EventSource::List { count, capacity } => (count == id)
            .then(|| Span { count: event.record.count.saturating_mul(capacity), ..event.record }),
    });
    let mut erased: Vec<_> = records.collect();
    erased.iter().for_each(|&span| memory.erase(span));
    let name = profile.name_of(id);
    for (other, info) in profile.catalog.iter() {
        let leaf = Name::new(&info.name).leaf;
        if leaf == name || leaf.strip_suffix("_time") == Some(name) {
            memory.zero(other);
            erased.extend(profile.point(other).span);
        }
    }
    erased
}
