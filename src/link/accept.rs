//! How a serial server or modem that dials in is known: by its address and its greeting.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use crate::protocol::hex;

/// In bytes, for a heartbeat too.
pub(crate) const LONGEST_GREETING: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub listen: SocketAddr,
    pub greeting: Option<Vec<u8>>,
    pub heartbeat: Option<Vec<u8>>,
    /// Empty allows every address.
    pub allow_from: Vec<IpNet>,
    pub connect_pause: Duration,
}

impl Settings {
    pub fn allows(&self, caller: IpAddr) -> bool {
        self.allow_from.is_empty() || self.allow_from.iter().any(|net| net.contains(&caller))
    }

    /// All that the modem may send between replies. Many repeat their greeting.
    pub fn heartbeats(&self) -> impl Iterator<Item = &[u8]> {
        self.greeting.iter().chain(&self.heartbeat).map(Vec::as_slice)
    }

    /// Whether one caller could be the modem of both buses, if they shared a port.
    pub fn is_confusable_with(&self, other: &Self) -> bool {
        let overlaps = |ours: &IpNet| {
            other.allow_from.iter().any(|theirs| ours.contains(theirs) || theirs.contains(ours))
        };
        let share_an_address = self.allow_from.is_empty()
            || other.allow_from.is_empty()
            || self.allow_from.iter().any(overlaps);
        let greet_differently = match (&self.greeting, &other.greeting) {
            (Some(ours), Some(theirs)) => ours != theirs,
            _ => false,
        };
        share_an_address && !greet_differently
    }
}

/// No two buses of a config look alike in this form.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.listen)?;
        if let Some(greeting) = &self.greeting {
            write!(f, " with {}", greeting_line(greeting))?;
        }
        for (index, net) in self.allow_from.iter().enumerate() {
            f.write_str(if index == 0 { " from " } else { ", " })?;
            if net.prefix_len() == net.max_prefix_len() {
                write!(f, "{}", net.addr())?;
            } else {
                write!(f, "{net}")?;
            }
        }
        Ok(())
    }
}

/// The line of a config that gives this greeting. It is printable ASCII, whatever the bytes are.
pub(super) fn greeting_line(greeting: &[u8]) -> String {
    if greeting.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\r' | b'\n' | b'\t')) {
        // A JSON string is a TOML string too.
        format!("greeting = {}", serde_json::Value::from(String::from_utf8_lossy(greeting)))
    } else {
        format!("greeting_hex = \"{}\"", hex(greeting))
    }
}

#[cfg(test)]
impl Settings {
    pub(super) fn greeted_by(greeting: &[u8]) -> Self {
        Self {
            listen: ([127, 0, 0, 1], 5020).into(),
            greeting: (!greeting.is_empty()).then(|| greeting.into()),
            heartbeat: None,
            allow_from: Vec::new(),
            connect_pause: Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_greeting_is_shown_as_a_line_of_the_config() {
        assert_eq!(greeting_line(b"DTU \"7\"\r\n"), r#"greeting = "DTU \"7\"\r\n""#);
        assert_eq!(greeting_line(b"\x1b[2J\xFE"), r#"greeting_hex = "1B 5B 32 4A FE""#);
    }
}
