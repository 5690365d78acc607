//! A profile's command, step by step.

use super::point::{self, Write};
use super::prepare::{self, Fitted, reading_of, state_of};
use super::session::Session;
use super::verdict::{Attempted, Observed, Sent, Stop};
use crate::document::Mistake;
use crate::model::{Fault, PointId, Values};
use crate::profile::{CommandStep, Formula, PointWrite, Profile};

pub(super) async fn run(session: &mut Session<'_>, name: &str) -> Attempted {
    let device = session.device();
    let commands = &device.profile.commands;
    let command = commands.iter().find(|command| command.name == name).ok_or_else(|| {
        let known = commands.iter().map(|command| command.name.as_str());
        Mistake::new(format!("profile {} has no command `{name}`", device.profile.name))
            .suggest(name, known)
    })?;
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
    for (index, step) in command.steps.iter().enumerate() {
        // A dry run changes nothing, so the states that its writes would bring never come.
        let needs_real_write = session.record.dry_run
            && (Some(index) > first_write || matches!(step, CommandStep::Collect(_)));
        match step {
            CommandStep::Write(order) => {
                let awaited = match command.steps.get(index + 1) {
                    Some(CommandStep::Wait { condition, .. }) => Some(condition),
                    _ => None,
                };
                let awaited_points = awaited
                    .map(|condition| points_of(&device.profile, condition))
                    .unwrap_or_default();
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
            CommandStep::Wait { condition, within, reason } => {
                let seen = session.watch(*within, || look(session, condition)).await;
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
