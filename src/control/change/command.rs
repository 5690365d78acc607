//! A profile's command, step by step.

use super::point::{self, Write};
use super::prepare::{self, Fitted, state_of};
use super::session::Session;
use super::verdict::{Attempted, Observed, Stop};
use crate::document::Mistake;
use crate::model::Fault;
use crate::profile::{Formula, Order, Step};

pub(super) async fn run(session: &mut Session<'_>, name: &str) -> Attempted {
    let device = session.device();
    let commands = &device.profile.commands;
    let command = commands.iter().find(|command| command.name == name).ok_or_else(|| {
        let known = commands.iter().map(|command| command.name.as_str());
        Mistake::new(format!("profile {} has no command `{name}`", device.profile.name))
            .suggest(name, known)
    })?;
    device.permissions.check_name(name, command.guarded).map_err(Stop::Mistake)?;
    session.check_device()?;

    let is_write = |step: &Step| matches!(step, Step::Write(_));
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
            && (Some(index) > first_write || matches!(step, Step::Collect(_)));
        match step {
            Step::Write(order) => {
                let write = Write {
                    point: order.point,
                    text: &order.value,
                    // The old and new value of an erase bit or an order would say nothing.
                    is_on_record: command.steps.len() == 1
                        && device.profile.point(order.point).is_readable(),
                    collected_logs: &collected_logs,
                };
                let value = point::send(session, write).await?;
                // A write is never sent twice. If its reply is lost, the state that follows tells.
                if !matches!(command.steps.get(index + 1), Some(Step::Wait { .. })) {
                    point::confirm(session, order.point, &value).await?;
                }
            }
            _ if needs_real_write => {}
            Step::Check { condition, reason } => match look(session, condition).await {
                Observed::Expected => {}
                Observed::Other(state) => return Err(Stop::Blocked(format!("{reason} ({state})"))),
                Observed::Unreadable(cause) => {
                    return Err(session.blocked("the device cannot be read first", cause));
                }
            },
            Step::Wait { condition, within, reason } => {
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
            Step::Collect(log) => {
                collected_logs.push(*log);
                session.collect(&[*log]).await?;
            }
        }
    }
    Ok(())
}

/// Refuses, before anything is sent, a command that would be stopped at a later write.
async fn check_all_writes(session: &Session<'_>, steps: &[Step]) -> Attempted {
    let profile = &session.device().profile;
    let mut needed = Vec::new();
    for step in steps {
        if let Step::Write(order) = step {
            needed.extend(prepare::depends_on(profile, order.point));
        }
    }
    let mut values = session.read_first(needed).await?;
    let mut written = Vec::new();
    // A wait, an order or a password is there to bring about a state that no reading shows yet.
    let mut state_may_change = false;
    for step in steps {
        state_may_change |= matches!(step, Step::Wait { .. });
        let Step::Write(Order { point, value }) = step else { continue };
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

async fn look(session: &Session<'_>, condition: &Formula) -> Observed {
    let profile = &session.device().profile;
    let values =
        match session.read(prepare::with_inputs(profile, condition.inputs().collect())).await {
            Ok(values) => values,
            Err(cause) => return Observed::Unreadable(cause),
        };
    match condition.holds(profile, &Fitted(&values)) {
        Ok(true) => Observed::Expected,
        Err(Fault::NotRead) => Observed::Unreadable(state_of(profile, condition, &values)),
        Ok(false) | Err(_) => Observed::Other(state_of(profile, condition, &values)),
    }
}
