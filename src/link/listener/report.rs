//! Logs the callers that are turned away, so that a new modem's greeting can be read off the log.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use crate::allowance::Allowance;
use crate::link::accept::{LONGEST_GREETING, greeting_line};

/// A modem that is turned away dials again every few seconds.
const REPEAT_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Refusal {
    NotAllowed,
    NoGreeting,
    UnknownGreeting(Vec<u8>),
    Crowded,
}

pub(super) struct Report {
    listen: SocketAddr,
    recent: Vec<Line>,
    /// The greetings have their own, so that a port scan cannot hide them.
    for_greetings: Allowance,
    for_the_rest: Allowance,
    held_back: u64,
}

struct Line {
    caller: IpAddr,
    refusal: Refusal,
    time: Instant,
}

impl Report {
    pub fn new(listen: SocketAddr) -> Self {
        Self {
            listen,
            recent: Vec::new(),
            for_greetings: Allowance::new(20, Duration::from_secs(60)),
            for_the_rest: Allowance::new(5, Duration::from_secs(300)),
            held_back: 0,
        }
    }

    pub fn turned_away(&mut self, caller: IpAddr, refusal: Refusal) {
        if let Some(line) = self.line(caller, refusal, Instant::now()) {
            warn!("{line}");
        }
    }

    fn line(&mut self, caller: IpAddr, refusal: Refusal, now: Instant) -> Option<String> {
        self.recent.retain(|line| now < line.time + REPEAT_AFTER);
        // A cellular modem has a new address for each call.
        let is_greeting = matches!(refusal, Refusal::UnknownGreeting(_));
        let is_same =
            |line: &Line| line.refusal == refusal && (is_greeting || line.caller == caller);
        let allowance = if is_greeting { &mut self.for_greetings } else { &mut self.for_the_rest };
        if self.recent.iter().any(is_same) || !allowance.take(now) {
            self.held_back += 1;
            return None;
        }
        let reason = match &refusal {
            Refusal::NotAllowed => "`allow_from` does not list it".into(),
            Refusal::NoGreeting => {
                "it sent no greeting; a modem may call that its registration packet".into()
            }
            Refusal::UnknownGreeting(bytes) => {
                format!("no bus has {}", greeting_line(&bytes[..bytes.len().min(LONGEST_GREETING)]))
            }
            Refusal::Crowded => "too many callers have yet to greet; set `allow_from`".into(),
        };
        let others = match std::mem::take(&mut self.held_back) {
            0 => String::new(),
            count => format!(" ({count} more were turned away since the last report)"),
        };
        self.recent.push(Line { caller, refusal, time: now });
        Some(format!("turned away a call from {caller} to {}: {reason}{others}", self.listen))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_a_few_lines_and_hides_no_greeting() {
        let (mut report, start) = (Report::new(([127, 0, 0, 1], 5020).into()), Instant::now());
        let mut lines = Vec::new();
        for second in 0..250 {
            let (caller, now) =
                ([127, 0, 1, second].into(), start + Duration::from_secs(second.into()));
            lines.extend(report.line(caller, Refusal::NoGreeting, now));
            if second >= 100 {
                lines.extend(report.line(caller, Refusal::UnknownGreeting(b"DTU-9".into()), now));
            }
        }
        assert_eq!(lines.len(), 6);
        assert_eq!(
            lines[5],
            "turned away a call from 127.0.1.100 to 127.0.0.1:5020: no bus has greeting = \"DTU-9\" (96 more were turned away since the last report)"
        );
    }
}
