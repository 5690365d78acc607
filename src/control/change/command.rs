//! A profile's command, step by step.

use std::time::Duration;

use super::point::{self, state_of};
use super::session::{Receipt, Session};
use super::{Attempted, Stop, check_device};
use crate::control::Verdict;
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
    device.permissions.check_name(name, command.guarded).map_err(Stop::mistaken)?;
    check_device(session.target)?;

    let last_write = command.steps.iter().rposition(|step| matches!(step, Step::Write(_)));
    let first_write = command.steps.iter().position(|step| matches!(step, Step::Write(_)));
    let mut lost = None;
    for (index, step) in command.steps.iter().enumerate() {
        // A dry run changes nothing, so the states that its writes would bring never come.
        let is_moot = session.record.dry_run
            && (Some(index) > first_write || matches!(step, Step::Collect(_)));
        match step {
            Step::Write(order) => {
                // The old and new value of an erase bit or an order would say nothing.
                let is_subject =
                    command.steps.len() == 1 && device.profile.point(order.point).is_readable();
                let (value, receipt) =
                    point::send(session, order.point, &order.value, is_subject).await?;
                // A write is never sent twice. If its reply is lost, the state that follows tells.
                match (command.steps.get(index + 1), receipt) {
                    (Some(Step::Wait { .. }), Receipt::Lost(cause)) => lost = Some(cause),
                    (Some(Step::Wait { .. }), Receipt::Acknowledged) => {}
                    (_, receipt) => point::confirm(session, order.point, &value, receipt).await?,
                }
            }
            _ if is_moot => {}
            Step::Check { condition, reason } => match session
                .watch(Duration::ZERO, || look(session, condition))
                .await
            {
                Ok(None) => {}
                Ok(Some(state)) => return Err(session.halted(format!("{reason} ({state})"))),
                Err(cause) => {
                    return Err(session.halted(format!("the device cannot be read first: {cause}")));
                }
            },
            Step::Wait { condition, within, reason } => {
                let seen = session.watch(*within, || look(session, condition)).await;
                let unacknowledged = lost
                    .take()
                    .map(|cause| format!("; the write was not acknowledged ({cause})"))
                    .unwrap_or_default();
                match seen {
                    Ok(None) => {}
                    Ok(Some(state)) => {
                        return Err(session.halted(format!("{reason} ({state}){unacknowledged}")));
                    }
                    Err(cause) if Some(index) > last_write => {
                        return Err(Stop::new(
                            Verdict::Unknown,
                            format!("its state cannot be read: {cause}{unacknowledged}"),
                        ));
                    }
                    Err(cause) => {
                        return Err(session.halted(format!(
                            "stopped before its last write: {cause}{unacknowledged}"
                        )));
                    }
                }
            }
            Step::Collect(log) => {
                let collected = session.run(Operation::Collect(*log)).await;
                collected.map_err(|cause| {
                    session.halted(format!("unread events would be lost: {cause}"))
                })?;
            }
        }
    }
    Ok(())
}

/// `None` if the condition holds on a fresh reading, else the state that it is in.
async fn look(session: &Session<'_>, condition: &Formula) -> Result<Option<String>, String> {
    let profile = &session.device().profile;
    let values = session.read(condition.inputs().collect()).await?;
    match condition.holds(profile, &values.raw[..]) {
        Ok(true) => Ok(None),
        Err(Fault::NotRead) => Err(state_of(profile, condition, &values)),
        Ok(false) | Err(_) => Ok(Some(state_of(profile, condition, &values))),
    }
}
