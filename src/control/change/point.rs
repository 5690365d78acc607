//! Writing one point: check on fresh readings, write, read back.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::{Unit, ZonedDateTime};
use rust_decimal::Decimal;
use tokio::time::Instant;

use super::record::clipped;
use super::session::Session;
use super::verdict::{Attempted, Observed, Sent, Stop};
use crate::model::{Block, Fault, PointId, Reading, Value, Values};
use crate::poll::{Done, Operation};
use crate::profile::{Formula, Kind, Limits, Profile};
use crate::protocol::{Reply, Request};

/// A relay takes time to move, and a host to pass a setting on.
const READ_BACK_WITHIN: Duration = Duration::from_secs(2);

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
    let value = send(session, id, text, true).await?;
    confirm(session, id, &value).await
}

fn parse(profile: &Profile, id: PointId, text: &str) -> Result<Value, String> {
    let codec = &profile.point(id).row.codec;
    if matches!(codec.kind, Kind::Time(_)) && text.trim().eq_ignore_ascii_case("now") {
        let now = ZonedDateTime::now()
            .datetime()
            .round(Unit::Second)
            .map_err(|error| error.to_string())?;
        return codec.parse(&now.to_string(), "");
    }
    codec.parse(text, &profile.catalog[id].about.unit)
}

fn bad_value(profile: &Profile, id: PointId, reason: String) -> Stop {
    Stop::Mistake(if profile.point(id).row.secret {
        "the value is out of range, or not one that it takes".into()
    } else {
        reason
    })
}

/// Reads what the write depends on, checks it, and sends. With `on_record` it is the attempt's subject.
pub(super) async fn send(
    session: &mut Session<'_>,
    id: PointId,
    text: &str,
    on_record: bool,
) -> Attempted<Value> {
    let profile = &session.device().profile;
    let point = profile.point(id);
    let requires = point.links.as_ref().and_then(|links| links.requires.as_ref());
    let mut needed: Vec<_> =
        requires.into_iter().flat_map(Formula::inputs).chain(profile.inputs(id)).collect();
    needed.extend(point.is_readable().then_some(id));
    let before = match needed.is_empty() {
        true => Values::default(),
        false => session
            .read(needed)
            .await
            .map_err(|cause| Stop::Blocked(format!("the device cannot be read first: {cause}")))?,
    };
    if !session.has_read() {
        make_contact(session).await?;
    }
    let value = parse(profile, id, text).map_err(|reason| bad_value(profile, id, reason))?;
    let old = reading_of(&before, id);
    if on_record && !point.row.secret {
        session.record.unit = profile.catalog[id].about.unit.clone();
        (session.record.old, session.record.new) =
            (old.and_then(|old| old.clone().ok()), Some(value.clone()));
    }
    match old {
        None if point.is_readable() => {
            return Err(Stop::Blocked("its slot is empty: no such sub-device is fitted".into()));
        }
        Some(Err(
            fault @ (Fault::Invalid(_) | Fault::Input(_) | Fault::Refused(_) | Fault::Ignored),
        )) => {
            return Err(Stop::Blocked(format!("its present value cannot be read: {fault}")));
        }
        _ => {}
    }
    if let Some(requires) =
        requires.filter(|requires| requires.holds(profile, &before.raw[..]) != Ok(true))
    {
        return Err(Stop::Blocked(format!(
            "it needs {}, and {}",
            requires.text(),
            state_of(profile, requires, &before)
        )));
    }
    let patch = profile
        .patch(id, &value, &before.raw[..])
        .map_err(|reason| bad_value(profile, id, reason))?;
    let current = before.raw.iter().find_map(|block| block.slice(patch.span));
    if patch.is_partial() && current.is_none() {
        return Err(Stop::Blocked("the rest of its register cannot be read".into()));
    }
    let block = Block { span: patch.span, words: patch.applied_to(current.unwrap_or_default()) };
    session.send(requests(block, &profile.limits), point.row.secret).await?;
    Ok(value)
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
    read.map(drop).map_err(|cause| Stop::Blocked(format!("the device does not answer: {cause}")))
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

fn reading_of(values: &Values, id: PointId) -> Option<&Reading> {
    values.readings.iter().find(|(read, _)| *read == id).map(|(_, reading)| reading)
}

/// `mode is auto`
pub(super) fn state_of(profile: &Profile, condition: &Formula, values: &Values) -> String {
    let state = |id| match reading_of(values, id) {
        Some(Ok(value)) => format!("{} is {value}", profile.name_of(id)),
        Some(Err(fault)) => format!("{} is bad ({fault})", profile.name_of(id)),
        None => format!("{} is not fitted", profile.name_of(id)),
    };
    condition.inputs().take(4).map(state).collect::<Vec<_>>().join(", ")
}

/// The device's own word decides, whatever became of the acknowledgement.
pub(super) async fn confirm(session: &mut Session<'_>, id: PointId, value: &Value) -> Attempted {
    let row = &session.device().profile.point(id).row;
    let seen = match (&session.sent, row.write_only) {
        _ if session.record.dry_run => return Ok(()),
        (Sent::Received, true) => return Ok(()),
        (_, true) => Observed::Unreadable("it cannot be read back".into()),
        (_, false) => {
            let began = Instant::now();
            session.watch(READ_BACK_WITHIN, || read_back(session, id, value, began)).await
        }
    };
    let acknowledged = match &session.sent {
        Sent::Unacknowledged { cause } => format!("not acknowledged ({cause})"),
        _ => "acknowledged".into(),
    };
    match seen {
        Observed::Expected => {
            session.sent = Sent::Received;
            Ok(())
        }
        Observed::Other(state) => Err(Stop::NotShown(format!("{acknowledged}, and {state}"))),
        Observed::Unreadable(cause) => {
            Err(Stop::NotObserved(format!("{acknowledged}, and then: {cause}")))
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
            Ok(_) => Observed::Unreadable("it cannot be read back".into()),
            Err(cause) => Observed::Unreadable(cause.to_string()),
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
