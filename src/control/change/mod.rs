//! Writes and commands: the guards, the steps, and the record of each attempt.

mod command;
mod permit;
mod point;
mod prepare;
mod record;
mod recorder;
mod session;
mod verdict;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

pub(super) use command::{caution, no_such_command};
pub(crate) use recorder::Recorder;

use super::caller::Caller;
use super::fleet::Target;
use super::messages::{ChangeOrder, ChangeReport};
use crate::profile::CommandStep;
use permit::Permit;
use record::WriteRecord;
use session::Session;
use verdict::Stop;

/// A write that has waited this long for another to end is refused, not kept.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);
/// From the giving of an order to its first write.
const BEGIN_WITHIN: Duration = Duration::from_secs(10);
/// The same for a command that may have to read a whole event log first.
const BEGIN_AFTER_COLLECT_WITHIN: Duration = Duration::from_secs(30);
/// A slow device gets this many of its timeouts instead: for a poll in progress, and the checks.
const BEGIN_WITHIN_TIMEOUTS: u32 = 6;

pub(super) async fn carry_out(
    recorder: Recorder,
    target: Target,
    order: ChangeOrder,
    caller: Caller,
) -> ChangeReport {
    let record = WriteRecord::new(&order, &caller.user);
    let permit = Arc::new(Permit::new(caller, begin_within(&target, &order), target.gate.clone()));
    let mut session = Session::new(&recorder, &target, Arc::clone(&permit), record);
    let attempt = async {
        let lock = timeout(LOCK_PATIENCE, target.bus.write_locks[target.index].lock());
        let Ok(_no_other_write) = permit.unless_withdrawn(lock).await.map_err(Stop::Blocked)?
        else {
            return Err(Stop::Blocked("another write to this device is still in progress".into()));
        };
        match &order.value {
            Some(value) => point::write(&mut session, &order.target, value).await,
            None => command::run(&mut session, &order.target).await,
        }
    };
    let result = tokio::select! {
        biased;
        result = attempt => result,
        never = permit.watch_for_stall() => match never {},
    };
    session.conclude(result).await
}

fn begin_within(target: &Target, order: &ChangeOrder) -> Duration {
    let bus = &target.bus.config;
    let device = &bus.devices[target.index];
    let command = device.profile.commands.iter().find(|command| command.name == order.target);
    let (mut usual, mut waits) = (BEGIN_WITHIN, Duration::ZERO);
    for step in command.iter().flat_map(|command| &command.steps) {
        match step {
            CommandStep::Write(_) => break,
            CommandStep::Collect(_) => usual = BEGIN_AFTER_COLLECT_WITHIN,
            CommandStep::Wait { within, .. } => waits += *within,
            CommandStep::Check { .. } => {}
        }
    }
    usual.max(device.peer.timeout * BEGIN_WITHIN_TIMEOUTS)
        + waits
        + bus.endpoint.connect_pause().unwrap_or_default()
}
