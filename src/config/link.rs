//! The keys of a `[[bus]]` that say where it is and how it is spoken to.

use std::path::Path;
use std::time::Duration;

use super::accept;
use super::library::Library;
use super::read_path;
use super::unique::InUse;
use crate::document::{Node, Parsed, Section};
use crate::link::{Endpoint, Framing, FramingKind, Line, Parity, Quirks, Rs485, Transport};
use crate::plan::Cost;
use crate::protocol::{Peer, Quirk};

pub(super) const KEYS: &[&str] = &[
    "serial",
    "tcp",
    "rtu_over_tcp",
    "accept",
    "udp",
    "framing",
    "baud",
    "parity",
    "data_bits",
    "stop_bits",
    "rs485",
    "connect_pause",
    "quirks",
];
const PLACE_KEYS: &[&str] = &["serial", "tcp", "rtu_over_tcp", "udp", "accept"];
const LINE_KEYS: &[&str] = &["baud", "parity", "data_bits", "stop_bits"];
const MODBUS_PORT: u16 = 502;

/// Reads the link of a bus, and claims its port.
pub(super) fn read(
    section: &Section,
    library: &mut Library,
    in_use: &mut InUse,
) -> Parsed<Endpoint> {
    let (key, place) = find_place(section)?;
    let transport = read_transport(section, key, place, library.folder)?;
    let endpoint = Endpoint { transport, framing: read_framing(section, key)? };
    if let Transport::Accept(settings) = &endpoint.transport {
        library.hints.extend(in_use.listening.claim(settings, place)?);
        return Ok(endpoint);
    }
    section.forbid(accept::KEYS, "applies only to `accept`")?;
    // Two names may be links to one port.
    let port = match &endpoint.transport {
        Transport::Serial { path, .. } => {
            path.canonicalize().unwrap_or(path.components().collect()).display().to_string()
        }
        Transport::Udp { address } => format!("{} (UDP)", address.to_lowercase()),
        _ => endpoint.address().to_lowercase(),
    };
    match in_use.claim(
        format!("the port {port}"),
        place,
        "put all devices of one line or endpoint on one bus",
    ) {
        // Some Modbus TCP servers take several clients, each at its own pace.
        Err(_) if endpoint.line().is_none() && library.hints.len() > 8 => {}
        Err(mistake) if endpoint.line().is_none() => library.hints.push(mistake),
        claimed => claimed?,
    }
    Ok(endpoint)
}

/// Refuses the keys of a `[[bus.device]]` that mean nothing on this link.
pub(super) fn check_device(device: &Section, endpoint: &Endpoint) -> Parsed<()> {
    match endpoint.framing {
        Framing::Rtu(_) => Ok(()),
        Framing::Ascii(_) => device
            .forbid(&["swap_crc"], "does not apply to Modbus ASCII, whose checksum is one byte"),
        Framing::Mbap(_) => {
            device.forbid(&["swap_crc"], "does not apply to Modbus TCP, which has no checksum")
        }
    }
}

/// What the requests to one device cost on this link.
pub(super) fn cost(endpoint: &Endpoint, peer: &Peer, response_time: Duration) -> Cost {
    match endpoint.framing {
        Framing::Rtu(line) => {
            Cost::rtu(line.time_of(1), line.silence().max(peer.silence), response_time)
        }
        Framing::Ascii(line) => {
            Cost::ascii(line.time_of(1), line.silence().max(peer.silence), response_time)
        }
        Framing::Mbap(_) => Cost::tcp(response_time),
    }
}

/// The one key that says where the bus is, and its value.
fn find_place<'a>(section: &Section<'a>) -> Parsed<(&'static str, &'a Node)> {
    let given: Vec<_> =
        PLACE_KEYS.iter().filter_map(|&key| Some((key, section.get(key)?))).collect();
    let culprit = match given[..] {
        [place] => return Ok(place),
        [] => section.node,
        [_, (_, second), ..] => second,
    };
    Err(culprit
        .mistake("a bus has exactly one of `serial`, `tcp`, `rtu_over_tcp`, `udp` and `accept`")
        .help("as in serial = \"/dev/ttyUSB0\" or tcp = \"192.168.1.5:502\""))
}

fn read_transport(section: &Section, key: &str, place: &Node, folder: &Path) -> Parsed<Transport> {
    if key != "serial" {
        section.forbid(&["rs485"], "applies only to a serial port")?;
    }
    if matches!(key, "serial" | "udp") {
        section.forbid(&["connect_pause"], "applies only to tcp, rtu_over_tcp and accept")?;
    }
    let connect_pause =
        section.optional("connect_pause", |node| node.duration_up_to(30))?.unwrap_or_default();
    let address = || check_address(place.name()?).map_err(|cause| place.mistake(cause));
    Ok(match key {
        "serial" => Transport::Serial {
            path: read_path(place, folder)?,
            rs485: section.optional("rs485", read_rs485)?.flatten(),
        },
        "accept" => Transport::Accept(accept::read(section, place, connect_pause)?),
        "udp" => Transport::Udp { address: address()? },
        _ => Transport::Tcp { address: address()?, connect_pause },
    })
}

fn read_framing(section: &Section, key: &str) -> Parsed<Framing> {
    let kinds =
        [FramingKind::Rtu, FramingKind::Ascii, FramingKind::Tcp].map(|kind| (kind.name(), kind));
    let given = section.optional("framing", |node| match node.keyword(&kinds)? {
        FramingKind::Tcp if matches!(key, "serial" | "rtu_over_tcp") => Err(node
            .mistake(format!("with `{key}`, the framing is \"rtu\" or \"ascii\""))
            .help("for Modbus TCP, write tcp = \"host:502\"")),
        kind => Ok(kind),
    })?;
    let usual = if matches!(key, "tcp" | "udp") { FramingKind::Tcp } else { FramingKind::Rtu };
    let kind = given.unwrap_or(usual);
    if kind != FramingKind::Tcp {
        section.forbid(&["quirks"], "applies only to the header of Modbus TCP")?;
    }
    match kind {
        FramingKind::Rtu => {
            section.optional("data_bits", |node| {
                node.integer(8..=8u8).map_err(|_| {
                    node.mistake("Modbus RTU always has 8 data bits")
                        .help("a device with 7 speaks Modbus ASCII: set framing = \"ascii\"")
                })
            })?;
            Ok(Framing::Rtu(read_line(section)?))
        }
        FramingKind::Ascii => Ok(Framing::Ascii(read_line(section)?)),
        FramingKind::Tcp => {
            section.forbid(LINE_KEYS, "does not apply to Modbus TCP").map_err(|mistake| {
                mistake.help("remove it; or, if a serial server passes the line's frames on as they are, set framing = \"rtu\" or \"ascii\"")
            })?;
            let quirks = section.list("quirks").iter().map(|node| node.keyword(&Quirk::NAMED));
            Ok(Framing::Mbap(quirks.collect::<Parsed<Quirks>>()?))
        }
    }
}

/// `host:port`, with Modbus's port if none is given.
pub(crate) fn check_address(written: &str) -> Result<String, String> {
    let (host, port) = match written.rsplit_once(':') {
        Some((host, port)) if !written.ends_with(']') => {
            (host, port.parse().ok().filter(|&port| port > 0))
        }
        _ => (written, Some(MODBUS_PORT)),
    };
    let is_name = !host.is_empty()
        && !host.contains(|c: char| c.is_whitespace() || c.is_control() || "/:,@".contains(c));
    match port {
        Some(port) if is_name || (host.starts_with('[') && host.ends_with(']')) => {
            Ok(format!("{host}:{port}"))
        }
        _ => Err(format!(
            "`{written}` is not a host and a port from 1 to 65535, as in 192.168.1.5:502 or [fd00::5]:502"
        )),
    }
}

fn read_baud(node: &Node) -> Parsed<u32> {
    node.integer(50..=4_000_000)
}

fn read_line(section: &Section) -> Parsed<Line> {
    const PARITIES: &[(&str, Parity)] = &[
        ("none", Parity::None),
        ("even", Parity::Even),
        ("odd", Parity::Odd),
        ("n", Parity::None),
        ("e", Parity::Even),
        ("o", Parity::Odd),
    ];
    let usual = Line::default();
    Ok(Line {
        baud: section.optional("baud", read_baud)?.unwrap_or(usual.baud),
        data_bits: section
            .optional("data_bits", |node| node.integer(7..=8))?
            .unwrap_or(usual.data_bits),
        parity: section.optional("parity", |node| node.keyword(PARITIES))?.unwrap_or(usual.parity),
        stop_bits: section
            .optional("stop_bits", |node| node.integer(1..=2))?
            .unwrap_or(usual.stop_bits),
    })
}

fn read_rs485(node: &Node) -> Parsed<Option<Rs485>> {
    if !node.is_table() {
        return Ok(node.flag()?.then_some(Rs485::AsTheBoardHasIt));
    }
    let section = node.section(&["rts_on_send", "delay_before_send", "delay_after_send"])?;
    let delay = |key| section.optional(key, |node| node.duration_up_to(1));
    Ok(Some(Rs485::Given {
        rts_low_to_send: section
            .optional("rts_on_send", |node| node.keyword(&[("high", false), ("low", true)]))?
            .unwrap_or(false),
        delay_before_send: delay("delay_before_send")?.unwrap_or_default(),
        delay_after_send: delay("delay_after_send")?.unwrap_or_default(),
    }))
}

#[cfg(test)]
mod tests;
