//! Each event of a device is published under one id, and none is erased unread.

use serde_json::Value;

use crate::simulation::device::Device;
use crate::simulation::report::{Outstanding, Violation};
use crate::simulation::timeline::Timeline;

pub fn note(record: &Value, device: &mut Device, time: &mut Timeline) {
    let (id, data) = (record["id"].as_str().unwrap(), &record["data"]);
    let log = device.model.logs.iter_mut().find(|log| record["name"] == log.name).unwrap();
    let found = log.events.iter().position(|event| {
        let [hour, minute, second] =
            [event.second / 3600, event.second / 60 % 60, event.second % 60];
        data["current"] == u32::from(event.current) * u32::from(log.ratio)
            && data["time"] == format!("2026-01-01T{hour:02}:{minute:02}:{second:02}")
    });
    let Some(index) = found else {
        let words = format!("{} never logged {data} in {}", device.name, log.name);
        return time.violation(Violation::WrongEvent, words);
    };
    let holder = log.events.iter().position(|event| event.id.as_deref() == Some(id));
    match (&log.events[index].id, holder) {
        (None, None) => {
            log.events[index].id = Some(id.into());
            time.report.counts.events += 1;
        }
        (_, Some(holder)) if holder == index => {}
        (first, _) => {
            let words =
                format!("{} {data} comes as {id}, and first came as {first:?}", device.name);
            time.violation(Violation::NotOneEventId, words);
        }
    }
}

pub fn outstanding(device: &Device) -> Option<Outstanding> {
    device.model.logs.iter().find_map(|log| {
        let index = log.events.iter().position(|event| event.id.is_none() && !event.may_be_lost)?;
        let fate = if index < log.erased { "was erased unread" } else { "is not published" };
        let words = format!("{} {} {} {fate}", device.name, log.name, log.events[index].current);
        Some(Outstanding { kind: Violation::LostEvent, words })
    })
}
