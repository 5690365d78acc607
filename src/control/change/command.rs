//! A profile's command, step by step.

use super::point::{self, state_of};
use super::session::Session;
use super::verdict::{Attempted, Observed, Sent, Stop};
use crate::document::Mistake;
use crate::model::Fault;
use crate::poll::Operation;
use crate::profile::{Formula, Step};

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

    let last_write = command.steps.iter().rposition(|step| matches!(step, Step::Write(_)));
    let first_write = command.steps.iter().position(|step| matches!(step, Step::Write(_)));
    for (index, step) in command.steps.iter().enumerate() {
        // A dry run changes nothing, so the states that its writes would bring never come.
        let needs_real_write = session.record.dry_run
            && (Some(index) > first_write || matches!(step, Step::Collect(_)));
        match step {
            Step::Write(order) => {
                // The old and new value of an erase bit or an order would say nothing.
                let is_subject =
                    command.steps.len() == 1 && device.profile.point(order.point).is_readable();
                let value = point::send(session, order.point, &order.value, is_subject).await?;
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
                    return Err(Stop::Blocked(format!("the device cannot be read first: {cause}")));
                }
            },
            Step::Wait { condition, within, reason } => {
                let seen = session.watch(*within, || look(session, condition)).await;
                let remark = match &session.sent {
                    Sent::Unacknowledged { cause } => {
                        format!("; the write was not acknowledged ({cause})")
                    }
                    _ => String::new(),
                };
                match seen {
                    Observed::Expected if session.sent == Sent::Nothing => {}
                    Observed::Expected => session.sent = Sent::Received,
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
                let collected = session.run(Operation::Collect(*log)).await;
                collected.map_err(|cause| {
                    Stop::Blocked(format!("unread events would be lost: {cause}"))
                })?;
            }
        }
    }
    Ok(())
}

async fn look(session: &Session<'_>, condition: &Formula) -> Observed {
    let profile = &session.device().profile;
    let values = match session.read(condition.inputs().collect()).await {
        Ok(values) => values,
        Err(cause) => return Observed::Unreadable(cause),
    };
    match condition.holds(profile, &values.raw[..]) {
        Ok(true) => Observed::Expected,
        Err(Fault::NotRead) => Observed::Unreadable(state_of(profile, condition, &values)),
        Ok(false) | Err(_) => Observed::Other(state_of(profile, condition, &values)),
    }
}
