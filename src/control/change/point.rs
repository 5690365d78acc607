//! Writing one point: check on fresh readings, write, read back.

use std::time::Duration;

use jiff::civil::DateTime;
use rust_decimal::Decimal;
use tokio::time::Instant;

use super::prepare::{self, bad_value, parse, reading_of};
use super::record::clipped;
use super::session::Session;
use super::verdict::{Attempted, Observed, Sent, Stop};
use crate::model::{Block, Fault, PointId, Value, brief};
use crate::poll::{Done, Operation};
use crate::profile::Limits;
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
}

struct Planned {
    value: Value,
    block: Block,
}

pub(super) async fn write(session: &mut Session<'_>, name: &str, text: &str) -> Attempted {
    let device = session.device();
    let profile = &device.profile;
    if profile.commands.iter().any(|command| command.name == name) {
        return Err(Stop::Mistake(format!("{name} is a command; use `pollgate command`")));
    }
    let id = profile.find(name)?;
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
    let value =
        send(session, Write { point: id, text, is_on_record: true, collected_logs: &[] }).await?;
    confirm(session, id, &value).await
}

/// Reads what the write depends on, checks it, and sends. Returns the value that it wrote.
pub(super) async fn send(session: &mut Session<'_>, write: Write<'_>) -> Attempted<Value> {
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
        session.send(requests(planned.block, &profile.limits), secret).await?;
        return Ok(planned.value);
    }
    Err(Stop::Blocked("unread events would be lost: the device keeps logging new ones".into()))
}

async fn check(session: &mut Session<'_>, write: &Write<'_>) -> Attempted<Planned> {
    let (profile, id) = (&session.device().profile, write.point);
    let before = session.read_first(prepare::depends_on(profile, id)).await?;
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
    Ok(Planned { value, block })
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
        // Polls never read a password, so that none can publish it.
        return match session.run(Operation::Send(Request::Read(span))).await {
            Ok(Done::Sent(Ok(Reply::Done(blocks)))) => {
                match profile.evaluate(id, &blocks[..]).as_ref() == Ok(value) {
                    true => Observed::Expected,
                    false => Observed::Other("it reads back as something else".into()),
                }
            }
            Ok(_) => Observed::Unreadable("the device does not give it".into()),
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

/// A clock has also run on for the time that has `elapsed` since it was set.
fn agrees(read: &Value, written: &Value, tolerance: Decimal, elapsed: Duration) -> bool {
    if read == written {
        return true;
    }
    let time = |value: &Value| value.to_string().parse::<DateTime>();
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
