//! A bus's own log lines: what is wrong and what to try, each said seldom.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use super::Handle;
use crate::link::{Endpoint, Framing};
use crate::model::{ErrorKind, Unit};
use crate::poll::Topic;
use crate::protocol::Failure;
use crate::throttle::Throttle;

/// Fewer garbled replies than this in a minute are the life of any line.
const GARBLED_TO_MENTION: u32 = 3;
const GARBLED_WINDOW: Duration = Duration::from_secs(60);
const CHECK_FOR_SERIAL_SERVER: &str = "check that this is Modbus TCP, and not a serial server that needs `framing = \"rtu\"` (as with `rtu_over_tcp`) or `\"ascii\"`";

pub(super) struct Adviser<'a> {
    handle: &'a Handle,
    notices: HashMap<(usize, Topic), Throttle>,
    /// For each device: when it began to send garbled replies, how many since, and the throttle.
    garbled: HashMap<usize, (Instant, u32, Throttle)>,
    silence: Throttle,
    all_were_silent: bool,
    link: Throttle,
    second_master: Throttle,
    said_overloaded: bool,
}

impl<'a> Adviser<'a> {
    pub fn new(handle: &'a Handle) -> Self {
        Self {
            handle,
            notices: HashMap::new(),
            garbled: HashMap::new(),
            silence: Throttle::default(),
            all_were_silent: false,
            link: Throttle::default(),
            second_master: Throttle::default(),
            said_overloaded: false,
        }
    }

    pub fn notice(&mut self, device: usize, topic: Topic, words: &str) {
        let throttle = self.notices.entry((device, topic)).or_default();
        // That a unit lacks a function is as true the next time.
        let is_repeat = matches!(topic, Topic::Scatter | Topic::Gaps) && throttle.has_admitted();
        let Some(held_back) = throttle.admit().filter(|_| !is_repeat) else { return };
        let more = if held_back > 0 {
            format!(" ({held_back} more like this since the last)")
        } else {
            String::new()
        };
        let (bus, device) = (&self.handle.bus.name, &self.handle.bus.devices[device].name);
        match topic {
            Topic::Refusal | Topic::EventLog => warn!(bus, device, "{words}{more}"),
            _ => info!(bus, device, "{words}{more}"),
        }
    }

    pub fn link_opened(&mut self) {
        let mut health = self.handle.bus.health.lock();
        (health.fault, health.connected) = (None, true);
    }

    /// The first fault is in the offline line. Only a change of it needs another.
    pub fn link_failed(&mut self, reason: &str) {
        let earlier = self.handle.bus.health.lock().fault.replace(reason.into());
        if earlier.is_some_and(|earlier| earlier != reason) && self.link.admit().is_some() {
            warn!(bus = self.handle.bus.name, "{reason}");
        }
    }

    pub fn overloaded(&mut self) {
        if !std::mem::replace(&mut self.said_overloaded, true) {
            warn!(
                bus = self.handle.bus.name,
                "overloaded: it cannot keep its intervals, so its devices take turns; lengthen intervals, choose fewer points or raise the baud rate (see `pollgate plan`)"
            );
        }
    }

    pub fn second_master(&mut self, unit: Unit) {
        if self.second_master.admit().is_some() {
            warn!(
                bus = self.handle.bus.name,
                "unit {unit} sent a reply that answers no request of ours, so there may be a second master on the line, or another client of the serial server; its replies can pass for ours, so only replies that have no rival are published; remove it, or use a Modbus TCP gateway"
            );
        }
    }

    pub fn request_failed(&mut self, device: usize, failure: &Failure) {
        match failure.kind() {
            _ if *failure == Failure::Rival => {}
            ErrorKind::Checksum | ErrorKind::BadReply => self.garbled(device, failure),
            ErrorKind::Timeout => self.silent(),
            ErrorKind::Refused | ErrorKind::Link => {}
        }
    }

    fn garbled(&mut self, device: usize, failure: &Failure) {
        let now = Instant::now();
        let (since, count, throttle) =
            self.garbled.entry(device).or_insert((now, 0, Throttle::default()));
        (*since, *count) =
            if now - *since > GARBLED_WINDOW { (now, 1) } else { (*since, *count + 1) };
        let Some(held_back) = (*count >= GARBLED_TO_MENTION).then(|| throttle.admit()).flatten()
        else {
            return;
        };
        let endpoint = &self.handle.config.endpoint;
        let mut advice = for_bad_replies(endpoint, failure).to_owned();
        if endpoint.is_accepted() {
            advice += "; set `heartbeat` if the modem sends one";
            if endpoint.line().is_none() && !endpoint.quirks().length {
                advice += ", or quirks = [\"length\"] if the device sends bytes after each reply";
            }
        }
        let (bus, device) = (&self.handle.bus.name, &self.handle.bus.devices[device].name);
        let count = u64::from(*count).max(held_back + 1);
        warn!(bus, device, "{count} bad replies, the last: {failure}; {advice}");
    }

    fn silent(&mut self) {
        let all_silent =
            self.handle.bus.devices.iter().all(|device| device.health.lock().online == Some(false));
        let is_news = all_silent && !self.all_were_silent;
        self.all_were_silent = all_silent;
        // The log has one line for a bus that goes. Its settings are in doubt only if it never worked.
        let devices = &self.handle.bus.devices;
        let has_gone = || {
            devices.len() > 1
                && devices.iter().any(|device| device.health.lock().last_reply.is_some())
        };
        if is_news && !has_gone() && self.silence.admit().is_some() {
            let advice = for_silence(&self.handle.config.endpoint);
            warn!(
                bus = self.handle.bus.name,
                "no unit answers; {advice}; `pollgate scan` looks for them"
            );
        }
    }
}

fn for_bad_replies(endpoint: &Endpoint, failure: &Failure) -> &'static str {
    match (failure, endpoint.framing) {
        (Failure::Header(_), _) => "docs/links.md says what each quirk gives up",
        (Failure::SwappedChecksum, _) => "set `swap_crc` for this device",
        (Failure::OtherUnit(_), _) => {
            "a unit may answer later than its timeout, or a second master may be on the line"
        }
        (Failure::Noise, _) => {
            "look for a second master, a wrong baud rate, or missing bias resistors"
        }
        (&Failure::IN_ASCII, _) => {
            "set `framing = \"ascii\"` for this bus, or set the device to RTU"
        }
        (&Failure::IN_RTU, _) => "set `framing = \"rtu\"` for this bus, or set the device to ASCII",
        (&Failure::SPLIT, _) => {
            "lengthen the serial server's packing time, so that it sends each reply in one datagram, or use TCP"
        }
        (&Failure::NO_HEADER, _) => CHECK_FOR_SERIAL_SERVER,
        (Failure::Checksum, Framing::Mbap(_)) => {
            "the gateway passes damaged replies on; check the settings and the termination resistors of the line behind it"
        }
        (_, Framing::Mbap(_)) => {
            "the device answers this request wrongly, or answers an earlier one late; `pollgate trace` shows the frames"
        }
        (Failure::Mismatch(_), _) => {
            "the line carried it intact, so the device answers this request wrongly, or answers an earlier one late; `pollgate trace` shows the frames"
        }
        (_, Framing::Ascii(_)) => {
            "check data bits, parity, stop bits and baud rate, the termination resistors, and that no two devices share the unit; mend this soon, since ASCII's checksum misses some damage"
        }
        (_, Framing::Rtu(_)) => {
            "check parity, stop bits and baud rate, the termination resistors, and that no two devices share the unit"
        }
    }
}

/// A device ignores requests in another framing, so that too is met with silence.
fn for_silence(endpoint: &Endpoint) -> String {
    let wiring = "check the wiring (A and B may be swapped)";
    let mut advice = match endpoint.framing {
        Framing::Rtu(line) => format!(
            "{wiring}, the baud rate and parity ({line}), and that the devices do not need `framing = \"ascii\"`"
        ),
        Framing::Ascii(line) => format!(
            "{wiring}, the baud rate, data bits and parity ({line}; ASCII's standard is 7E1), and that the devices are set to ASCII and not RTU"
        ),
        Framing::Mbap(_) => format!("check the units, and {CHECK_FOR_SERIAL_SERVER}"),
    };
    if endpoint.is_udp() {
        advice += "; over UDP, a wrong address or port is silent too, and replies must go to the port that the request came from";
    }
    advice
}
