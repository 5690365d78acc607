//! One line now and then, to show that all is going on.

use std::cmp::Reverse;
use std::time::Duration;

use tokio::time::Instant;
use tracing::info;

use crate::model::{AlarmKey, Roster, brief, counted, devices_online, some_names};

/// The first comes this soon, while someone may still be watching the start.
const FIRST_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Summary {
    interval: Duration,
    since: Instant,
    due: Instant,
    /// Polls, missed polls and errors at the last summary.
    totals: [u64; 3],
}

impl Summary {
    pub fn new(interval: Duration) -> Self {
        let now = Instant::now();
        Self { interval, since: now, due: now + interval.min(FIRST_AFTER), totals: [0; 3] }
    }

    pub fn log_if_due(&mut self, roster: &Roster) {
        let now = Instant::now();
        if self.interval.is_zero() || now + Duration::from_millis(100) < self.due {
            return;
        }
        let mut totals = [0; 3];
        let (mut offline, mut standing) = (Vec::new(), Vec::new());
        for device in roster.iter().flat_map(|bus| &bus.devices) {
            let health = device.health.lock();
            if health.online == Some(false) {
                offline.push(device.name.clone());
            }
            for alarm in health.standing_alarms() {
                let AlarmKey { point, name } = &alarm.key;
                let on = if name == point { String::new() } else { format!(" on {point}") };
                standing.push((alarm.severity, format!("{} {name}{on}", device.name)));
            }
            totals = [
                totals[0] + health.polls,
                totals[1] + health.missed_polls,
                totals[2] + health.errors.iter().sum::<u64>(),
            ];
        }
        standing.sort_by_key(|(severity, _)| Reverse(*severity));
        let standing: Vec<_> = standing.into_iter().map(|(_, words)| words).collect();
        // A reload starts the counts of changed buses again.
        let [polls, missed, errors] =
            [0, 1, 2].map(|index| totals[index].saturating_sub(self.totals[index]) as usize);
        let loads = roster.iter().map(|bus| (bus.health.lock().load, &bus.name));
        let busiest = loads
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(load, name)| format!("; busiest bus {name} at {:.0} %", load * 100.0));
        info!(
            "summary: {}{}, {} standing{}; in {}: {}, {missed} missed, {}{}",
            devices_online(roster),
            in_brackets("offline: ", &offline),
            counted(standing.len(), "alarm"),
            in_brackets("", &standing),
            brief(now - self.since),
            counted(polls, "poll"),
            counted(errors, "error"),
            busiest.unwrap_or_default()
        );
        (self.since, self.due, self.totals) =
            (now, self.due.max(now - self.interval / 2) + self.interval, totals);
    }
}

fn in_brackets(label: &str, names: &[String]) -> String {
    match names {
        [] => String::new(),
        _ => format!(" ({label}{})", some_names(names.iter().map(String::as_str))),
    }
}
