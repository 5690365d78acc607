//! Writing one point: check on fresh readings, write, read back.

use std::time::Duration;

use jiff::civil::DateTime;
use rust_decimal::Decimal;
use tokio::time::Instant;

use super::prepare::{self, Fitted, bad_value, parse, reading_of};
use super::record::clipped;
use super::session::Session;
use super::verdict::{Attempted, Observed, Sent, Stop};
use crate::document::Mistake;
use crate::model::{Block, Fault, PointId, Reading, Span, Value, Values, brief};
use crate::poll::{Done, Operation};
use crate::profile::{Fields, Limits};
use crate::protocol::{Reply, Request};

/// If putting the attempt on disk takes longer than this, its checks are made again.
const SLOW_DISK: Duration = Duration::from_millis(250);
/// How often a write is checked anew because the disk was slow, or an event came.
const TRIES: usize = 5;

pub(super) struct Write<'a> {
    pub point: PointId,
    /// The value, as a user would type it.
    pub text: &'a str,
    /// Its old and new value go into the attempt's record.
    pub is_on_record: bool,
    /// The event logs that it may erase, which get a last look just before it leaves.
    pub collected_logs: &'a [usize],
    /// Further points, whose state before the write is wanted.
    pub also_read: &'a [PointId],
}

pub(super) struct Planned {
    pub value: Value,
    /// The readings on which it was checked.
    pub before: Values,
    block: Block,
}

pub(super) async fn write(session: &mut Session<'_>, name: &str, text: &str) -> Attempted {
    let device = session.device();
    let profile = &device.profile;
    if profile.commands.iter().any(|command| command.name == name) {
        return Err(Stop::Mistake(format!("{name} is a command; use `pollgate command`")));
    }
    let id = profile.catalog.find(name).ok_or_else(|| {
        let mistake = Mistake::new(format!("profile {} has no point `{name}`", profile.name));
        profile.suggest_target(mistake, name)
    })?;
    let row = &profile.point(id).row;
    let value = parse(profile, id, text);
    session.record.new =
        (!row.secret).then(|| value.clone().unwrap_or_else(|_| Value::text(&clipped(text))));
    if !row.write.writable {
        return Err(Stop::Mistake(format!("{name} is not writable in profile {}", profile.name)));
    }
    device.permissions.check_name(name, row.write.guarded).map_err(Stop::Mistake)?;
    let value =
        value.and_then(|value| device.permissions.check_value(profile, id, &value).map(|()| value));
    value.map_err(|reason| bad_value(profile, id, reason))?;
    session.check_device()?;
    let write = Write { point: id, text, is_on_record: true, collected_logs: &[], also_read: &[] };
    let written = send(session, write).await?;
    confirm(session, id, &written.value).await
}

/// Reads what the write depends on, checks it, and sends.
pub(super) async fn send(session: &mut Session<'_>, write: Write<'_>) -> Attempted<Planned> {
    let profile = &session.device().profile;
    for _ in 0..TRIES {
        let planned = check(session, &write).await?;
        let checked = Instant::now();
        session.announce().await?;
        if checked.elapsed() > SLOW_DISK {
            continue;
        }
        // Storing a new record takes time, in which another may have come.
        if session.collect(write.collected_logs).await? {
            continue;
        }
        let secret = profile.point(write.point).row.secret;
        if !session.send(requests(planned.block.clone(), &profile.limits), secret).await? {
            // Part of a value will do only if the rest was right already.
            confirm(session, write.point, &planned.value).await?;
        }
        return Ok(planned);
    }
    Err(Stop::Blocked("unread events would be lost: the device keeps logging new ones".into()))
}

async fn check(session: &mut Session<'_>, write: &Write<'_>) -> Attempted<Planned> {
    let (profile, id) = (&session.device().profile, write.point);
    let mut needed = prepare::depends_on(profile, id);
    needed.extend(write.also_read);
    let before = session.read_first(needed).await?;
    if !session.has_read() {
        make_contact(session).await?;
    }
    let value = parse(profile, id, write.text).map_err(|reason| bad_value(profile, id, reason))?;
    if write.is_on_record && !profile.point(id).row.secret {
        session.record.unit = profile.catalog[id].about.unit.clone();
        session.record.old = reading_of(&before, id).and_then(|old| old.clone().ok());
        session.record.new = Some(value.clone());
    }
    prepare::check_state(profile, id, &before)?;
    let block = prepare::registers(profile, id, &value, &before)?;
    Ok(Planned { value, before, block })
}

/// A read shows that the device is there, and whether the adapter echoes.
async fn make_contact(session: &Session<'_>) -> Attempted {
    let profile = &session.device().profile;
    let is_plain_read = |&id: &PointId| {
        profile.point(id).scope.is_none()
            && profile.point(id).span.is_some()
            && profile.point(id).is_readable()
    };
    let any =
        session.device().poll_list.polled.iter().copied().chain(profile.ids()).find(is_plain_read);
    let read = session.read(any.into_iter().collect()).await;
    read.map(drop).map_err(|cause| session.blocked("the device does not answer", cause))
}

fn requests(block: Block, limits: &Limits) -> Vec<Request> {
    let (one, many) = if block.span.table.holds_bits() { (0x05, 0x0F) } else { (0x06, 0x10) };
    if limits.has(many) && (block.span.count > 1 || !limits.has(one)) {
        return vec![Request::WriteMany(block)];
    }
    let table = block.span.table;
    block
        .span
        .addresses()
        .zip(block.words)
        .map(|(address, word)| Request::WriteOne { table, address, word })
        .collect()
}

/// The device's own word decides, whatever became of the acknowledgement.
pub(super) async fn confirm(session: &mut Session<'_>, id: PointId, value: &Value) -> Attempted {
    let profile = &session.device().profile;
    let (within, began) = (profile.confirm_within(id), Instant::now());
    let seen = match (session.sent(), profile.point(id).row.write_only) {
        _ if session.record.dry_run => return Ok(()),
        (Sent::Received, true) => return Ok(()),
        (_, true) => Observed::Unreadable("the point is write-only".into()),
        (_, false) => session.watch(within, || read_back(session, id, value, began)).await,
    };
    let mut remark = session.sent().remark();
    match seen {
        Observed::Expected => {
            session.note_effect();
            Ok(())
        }
        Observed::Other(state) => {
            if *session.sent() == Sent::Received {
                remark += " (`confirm_within` sets the wait)";
            }
            Err(Stop::NotShown(format!("{state} after {}{remark}", brief(within))))
        }
        Observed::Unreadable(cause) => {
            Err(Stop::NotObserved(format!("it cannot be read back: {cause}{remark}")))
        }
    }
}

async fn read_back(session: &Session<'_>, id: PointId, value: &Value, began: Instant) -> Observed {
    let profile = &session.device().profile;
    let point = profile.point(id);
    if let Some(span) = point.span.filter(|_| point.row.secret) {
        return match read_secret(session, id, span).await {
            Ok(Ok(read)) if read == *value => Observed::Expected,
            Ok(Err(fault @ (Fault::Invalid(_) | Fault::Input(_) | Fault::NotRead))) => {
                Observed::Unreadable(fault.to_string())
            }
            Ok(_) => Observed::Other("it reads back as something else".into()),
            Err(cause) => Observed::Unreadable(cause),
        };
    }
    let values = match session.read(vec![id]).await {
        Ok(values) => values,
        Err(cause) => return Observed::Unreadable(cause),
    };
    match reading_of(&values, id) {
        Some(Ok(read)) if agrees(read, value, point.row.write.tolerance, began.elapsed()) => {
            Observed::Expected
        }
        Some(Ok(read)) => Observed::Other(format!("it reads back as {read}")),
        Some(Err(
            fault @ (Fault::NoReading
            | Fault::NotRecorded
            | Fault::UnknownCode(_)
            | Fault::Malformed(_)),
        )) => Observed::Other(format!("it reads back bad ({fault})")),
        Some(Err(fault)) => Observed::Unreadable(fault.to_string()),
        None => Observed::Unreadable("its slot is empty".into()),
    }
}

/// Polls never read a password, so that none can publish it.
async fn read_secret(session: &Session<'_>, id: PointId, span: Span) -> Result<Reading, String> {
    let profile = &session.device().profile;
    let Done::Sent(Ok(Reply::Done(blocks))) =
        session.run(Operation::Send(Request::Read(profile.limits.aligned(span)))).await?
    else {
        return Err("the device does not give it".into());
    };
    let inputs = prepare::with_inputs(profile, profile.inputs(id).collect());
    let values = if inputs.is_empty() { Values::default() } else { session.read(inputs).await? };
    Ok(profile.finish(id, Some(blocks[..].field(profile, id)), &Fitted(&values)))
}

/// A clock has also run on for the time that has `elapsed` since it was set.
fn agrees(read: &Value, written: &Value, tolerance: Decimal, elapsed: Duration) -> bool {
    if read == written {
        return true;
    }
    let time = |value: &Value| value.to_string().trim_end_matches('Z').parse::<DateTime>();
    if let (Ok(read), Ok(written)) = (time(read), time(written)) {
        let allowed = -tolerance.as_f64()..=tolerance.as_f64() + elapsed.as_secs_f64();
        return !tolerance.is_zero()
            && allowed.contains(&read.duration_since(written).as_secs_f64());
    }
    let (Some(read), Some(written)) = (read.as_decimal(), written.as_decimal()) else {
        return false;
    };
    read.checked_sub(written).is_some_and(|off| off.abs() <= tolerance)
}
