//! A profile's command, step by step.

use super::point::{self, Write};
use super::prepare::{self, Fitted, reading_of, state_of};
use super::session::Session;
use super::verdict::{Attempted, Observed, Sent, Stop};
use crate::control::fleet::Target;
use crate::document::{Mistake, closest};
use crate::model::{Fault, PointId, Values};
use crate::poll::{Done, Operation};
use crate::profile::{Caution, CommandStep, Formula, PointWrite, Profile};

pub(super) async fn run(session: &mut Session<'_>, name: &str) -> Attempted {
    let device = session.device();
    let commands = &device.profile.commands;
    let command = commands.iter().find(|command| command.name == name);
    let command = command.ok_or_else(|| no_such_command(&device.profile, name))?;
    device.permissions.check_name(name, command.guarded).map_err(Stop::Mistake)?;
    check_conditions(&device.profile, &command.steps)?;
    session.check_device()?;

    let is_write = |step: &CommandStep| matches!(step, CommandStep::Write(_));
    let first_write = command.steps.iter().position(is_write);
    let last_write = command.steps.iter().rposition(is_write);
    if first_write != last_write {
        check_all_writes(session, &command.steps).await?;
    }
    if command.steps.len() > 1 {
        // So that the disk does not come between a check or a collect and its write.
        session.announce().await?;
    }
    let mut collected_logs = Vec::new();
    let mut before_write = Values::default();
    for (index, step) in command.steps.iter().enumerate() {
        // A dry run changes nothing, so the states that its writes would bring never come.
        let needs_real_write = session.record.dry_run
            && (Some(index) > first_write || matches!(step, CommandStep::Collect(_)));
        match step {
            CommandStep::Write(order) => {
                let (awaited, awaited_points) = match command.steps.get(index + 1) {
                    Some(CommandStep::Wait { condition, or_changed, .. }) => {
                        (Some(condition), points_with(&device.profile, condition, or_changed))
                    }
                    _ => (None, Vec::new()),
                };
                let write = Write {
                    point: order.point,
                    text: &order.value,
                    // The old and new value of an erase bit or an order would say nothing.
                    is_on_record: command.steps.len() == 1
                        && device.profile.point(order.point).is_readable(),
                    collected_logs: &collected_logs,
                    also_read: &awaited_points,
                };
                let written = point::send(session, write).await?;
                // A write is never sent twice. If its reply is lost, the state that follows tells.
                match awaited.map(|condition| judge(&device.profile, condition, &written.before)) {
                    None => point::confirm(session, order.point, &written.value).await?,
                    Some(Observed::Other(_)) => {}
                    Some(_) if *session.sent() == Sent::Received => {}
                    // A state that may have held before tells nothing, so the point itself must.
                    // That may be a bit which clears itself, so it cannot show a failure.
                    Some(_) => point::confirm(session, order.point, &written.value)
                        .await
                        .map_err(|stop| Stop::NotObserved(stop.reason().into()))?,
                }
                before_write = written.before;
            }
            _ if needs_real_write => {}
            CommandStep::Check { condition, reason } => match look(session, condition).await {
                Observed::Expected => {}
                Observed::Other(state) => return Err(Stop::Blocked(format!("{reason} ({state})"))),
                Observed::Unreadable(cause) if Some(index) > last_write => {
                    return Err(Stop::NotObserved(format!("its state cannot be read: {cause}")));
                }
                Observed::Unreadable(cause) => {
                    return Err(session.blocked("the device cannot be read first", cause));
                }
            },
            CommandStep::Wait { condition, or_changed, within, reason } => {
                let look = || look_for_change(session, condition, or_changed, &before_write);
                let seen = session.watch(*within, look).await;
                let remark = session.sent().remark();
                match seen {
                    Observed::Expected => session.note_effect(),
                    Observed::Other(state) => {
                        return Err(Stop::NotShown(format!("{reason} ({state}){remark}")));
                    }
                    Observed::Unreadable(cause) if Some(index) > last_write => {
                        let reason = format!("its state cannot be read: {cause}{remark}");
                        return Err(Stop::NotObserved(reason));
                    }
                    Observed::Unreadable(cause) => {
                        let reason = format!("stopped before its last write: {cause}{remark}");
                        return Err(Stop::Blocked(reason));
                    }
                }
            }
            CommandStep::Collect(log) => {
                collected_logs.push(*log);
                session.collect(&[*log]).await?;
            }
        }
    }
    Ok(())
}

/// A slip of the hand must not be led to a guarded command, so those are only listed.
pub(in crate::control) fn no_such_command(profile: &Profile, name: &str) -> Mistake {
    let mistake = Mistake::new(format!("profile {} has no command `{name}`", profile.name));
    let names: Vec<_> = profile.commands.iter().map(|command| command.name.as_str()).collect();
    if names.is_empty() {
        return mistake.help("it has no commands");
    }
    let nearest = closest(name, names.iter().copied());
    let guess =
        profile.commands.iter().find(|command| Some(&*command.name) == nearest && !command.guarded);
    let guess = guess.map(|command| format!("; did you mean `{}`?", command.name));
    mistake.help(format!("its commands are {}{}", names.join(", "), guess.unwrap_or_default()))
}

/// What the operator should know before confirming a command, from a fresh reading.
pub(in crate::control) async fn caution(target: &Target, name: &str) -> Option<String> {
    let profile = &target.bus.setups[target.index].profile;
    let command = profile.commands.iter().find(|command| command.name == name)?;
    let Caution { when, text, show } = command.caution.as_ref()?;
    let unknown = |cause| format!("It is not known whether `{}` holds: {cause}.", when.text());
    let mut points = points_with(profile, when, show);
    points.sort_unstable();
    points.dedup();
    let values = match target.bus.run(target.index, Operation::ReadFresh(points.into())).await {
        Ok(Done::Read(values)) => values,
        Ok(_) => Values::default(),
        Err(cause) => return Some(unknown(cause.to_string())),
    };
    match when.holds(profile, &Fitted(&values)) {
        Ok(true) => {}
        Ok(false) => return None,
        Err(fault) => return Some(unknown(fault.to_string())),
    }
    let mut details = Vec::new();
    for &id in show {
        if let Some(Ok(value)) = reading_of(&values, id) {
            let info = &profile.catalog[id];
            details
                .push(format!("{} {value} {}", info.name, info.about.unit).trim_end().to_owned());
        }
    }
    let colon = if details.is_empty() { "" } else { ": " };
    Some(format!("{text}{colon}{}.", details.join(", ")))
}

/// Refuses a command that no state of the device would let finish.
fn check_conditions(profile: &Profile, steps: &[CommandStep]) -> Attempted {
    for step in steps {
        let condition = match step {
            CommandStep::Check { condition, .. } | CommandStep::Wait { condition, .. } => {
                Some(condition)
            }
            CommandStep::Write(write) => prepare::requires(profile, write.point),
            CommandStep::Collect(_) => None,
        };
        if let Some(condition) = condition
            && let Some(fault) = condition.lasting_fault()
        {
            let text = condition.text();
            return Err(Stop::Blocked(format!("it needs {text}; the condition is bad: {fault}")));
        }
    }
    Ok(())
}

/// Refuses, before anything is sent, a command that would be stopped at a later write.
async fn check_all_writes(session: &Session<'_>, steps: &[CommandStep]) -> Attempted {
    let profile = &session.device().profile;
    let mut needed = Vec::new();
    for step in steps {
        if let CommandStep::Write(order) = step {
            needed.extend(prepare::depends_on(profile, order.point));
        }
    }
    let mut values = session.read_first(needed).await?;
    let mut written = Vec::new();
    // A wait, an order or a password is there to bring about a state that no reading shows yet.
    let mut state_may_change = false;
    for step in steps {
        state_may_change |= matches!(step, CommandStep::Wait { .. });
        let CommandStep::Write(PointWrite { point, value }) = step else { continue };
        let (id, inputs) = (*point, prepare::depends_on(profile, *point));
        let in_step = |reason: &str| format!("its write of {}: {reason}", profile.name_of(id));
        let is_left_to_its_turn =
            state_may_change || inputs.iter().any(|input| written.contains(input));
        let checked = match prepare::check_state(profile, id, &values) {
            Err(stop) if !is_left_to_its_turn => Err(stop),
            _ => prepare::parse(profile, id, value)
                .map_err(|reason| prepare::bad_value(profile, id, reason))
                .and_then(|value| prepare::registers(profile, id, &value, &values)),
        };
        // A formula gives no range while its inputs are bad, as they are in a slot that is to come.
        let lacks_inputs = profile.point(id).formula().is_some()
            && profile.inputs(id).any(|input| profile.evaluate(input, &values.raw[..]).is_err());
        match checked {
            // Later steps see this value, as one that is scaled by a new ratio must.
            Ok(block) => values.raw.insert(0, block),
            Err(Stop::Blocked(_)) if is_left_to_its_turn => {}
            Err(_) if is_left_to_its_turn && lacks_inputs => {}
            Err(Stop::Mistake(reason)) => return Err(Stop::Mistake(in_step(&reason))),
            Err(stop) => return Err(Stop::Blocked(in_step(stop.reason()))),
        }
        written.push(id);
        state_may_change |= !profile.point(id).is_readable();
    }
    Ok(())
}

fn points_of(profile: &Profile, condition: &Formula) -> Vec<PointId> {
    prepare::with_inputs(profile, condition.inputs().collect())
}

fn points_with(profile: &Profile, condition: &Formula, others: &[PointId]) -> Vec<PointId> {
    prepare::with_inputs(profile, condition.inputs().chain(others.iter().copied()).collect())
}

/// As `look`, but one of `watched` that differs from `before` will also do.
async fn look_for_change(
    session: &Session<'_>,
    condition: &Formula,
    watched: &[PointId],
    before: &Values,
) -> Observed {
    let profile = &session.device().profile;
    let values = match session.read(points_with(profile, condition, watched)).await {
        Ok(values) => values,
        Err(cause) => return Observed::Unreadable(cause),
    };
    let has_changed = |&id: &PointId| match (reading_of(before, id), reading_of(&values, id)) {
        (Some(Ok(old)), Some(Ok(new))) => old != new,
        _ => false,
    };
    match judge(profile, condition, &values) {
        Observed::Other(_) if watched.iter().any(has_changed) => match session.sent() {
            Sent::Received => Observed::Expected,
            _ => Observed::Unreadable("it has changed, but may have done so by itself".into()),
        },
        seen => seen,
    }
}

async fn look(session: &Session<'_>, condition: &Formula) -> Observed {
    let profile = &session.device().profile;
    match session.read(points_of(profile, condition)).await {
        Ok(values) => judge(profile, condition, &values),
        Err(cause) => Observed::Unreadable(cause),
    }
}

fn judge(profile: &Profile, condition: &Formula, values: &Values) -> Observed {
    let is_out_of_reach = |id| matches!(reading_of(values, id), Some(Err(Fault::Invalid(_))));
    let state = || state_of(profile, condition, values);
    match condition.holds(profile, &Fitted(values)) {
        Ok(true) => Observed::Expected,
        Err(Fault::NotRead) => Observed::Unreadable(state()),
        Err(_) if points_of(profile, condition).into_iter().any(is_out_of_reach) => {
            Observed::Unreadable(state())
        }
        Ok(false) | Err(_) => Observed::Other(state()),
    }
}
