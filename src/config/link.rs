//! The keys of a `[[bus]]` that say where it is and how it is spoken to.

use std::path::Path;
use std::time::Duration;

use super::accept;
use super::library::Library;
use super::read_path;
use super::unique::InUse;
use crate::document::{Node, Parsed, Section};
use crate::link::{Endpoint, Framing, Line, Parity, Quirks, Rs485, Transport};
use crate::plan::Cost;
use crate::protocol::Peer;

pub(super) const KEYS: &[&str] = &[
    "serial",
    "tcp",
    "rtu_over_tcp",
    "accept",
    "baud",
    "parity",
    "data_bits",
    "stop_bits",
    "rs485",
    "connect_pause",
];
const LINE_KEYS: &[&str] = &["baud", "parity", "data_bits", "stop_bits"];
const MODBUS_PORT: u16 = 502;

/// Reads the link of a bus, and claims its port.
pub(super) fn read(
    section: &Section,
    library: &mut Library,
    in_use: &mut InUse,
) -> Parsed<Endpoint> {
    let (endpoint, link) = read_endpoint(section, library.folder)?;
    if let Transport::Accept(settings) = &endpoint.transport {
        library.hints.extend(in_use.listening.claim(settings, link)?);
        return Ok(endpoint);
    }
    section.forbid(accept::KEYS, "applies only to `accept`")?;
    // Two names may be links to one port.
    let port = match &endpoint.transport {
        Transport::Serial { path, .. } => {
            path.canonicalize().unwrap_or(path.components().collect()).display().to_string()
        }
        _ => endpoint.address().to_lowercase(),
    };
    match in_use.claim(
        format!("the port {port}"),
        link,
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
        Framing::Mbap(_) => Cost::tcp(response_time),
    }
}

fn read_endpoint<'a>(section: &Section<'a>, folder: &Path) -> Parsed<(Endpoint, &'a Node)> {
    let connect_pause =
        section.optional("connect_pause", |node| node.duration_up_to(30))?.unwrap_or_default();
    let address = |node: &Node| check_address(node.name()?).map_err(|cause| node.mistake(cause));
    match ["serial", "tcp", "rtu_over_tcp", "accept"].map(|key| section.get(key)) {
        [Some(path), None, None, None] => {
            section.forbid(&["connect_pause"], "applies only to tcp and rtu_over_tcp")?;
            let (line, rs485) =
                (read_line(section)?, section.optional("rs485", read_rs485)?.flatten());
            let transport = Transport::Serial { path: read_path(path, folder)?, rs485 };
            Ok((Endpoint { transport, framing: Framing::Rtu(line) }, path))
        }
        [None, Some(node), None, None] => {
            section.forbid(&[LINE_KEYS, &["rs485"]].concat(), "does not apply to Modbus TCP")?;
            let transport = Transport::Tcp { address: address(node)?, connect_pause };
            Ok((Endpoint { transport, framing: Framing::Mbap(Quirks::default()) }, node))
        }
        [None, None, Some(node), None] => {
            section.forbid(&["rs485"], "applies only to a serial port")?;
            let transport = Transport::Tcp { address: address(node)?, connect_pause };
            Ok((Endpoint { transport, framing: Framing::Rtu(read_line(section)?) }, node))
        }
        [None, None, None, Some(node)] => {
            section.forbid(&["rs485"], "applies only to a serial port")?;
            let transport = Transport::Accept(accept::read(section, node, connect_pause)?);
            Ok((Endpoint { transport, framing: Framing::Rtu(read_line(section)?) }, node))
        }
        given => {
            let node = given.into_iter().flatten().nth(1).unwrap_or(section.node);
            Err(node
                .mistake("a bus has exactly one of `serial`, `tcp`, `rtu_over_tcp` and `accept`")
                .help("as in serial = \"/dev/ttyUSB0\" or tcp = \"192.168.1.5:502\""))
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
    section.optional("data_bits", |node| {
        node.integer(8..=8u8).map_err(|_| node.mistake("Modbus RTU always has 8 data bits"))
    })?;
    Ok(Line {
        baud: section.optional("baud", read_baud)?.unwrap_or(usual.baud),
        data_bits: usual.data_bits,
        parity: section.optional("parity", |node| node.keyword(PARITIES))?.unwrap_or(usual.parity),
        stop_bits: section
            .optional("stop_bits", |node| node.integer(1..=2))?
            .unwrap_or(usual.stop_bits),
    })
}

fn read_rs485(node: &Node) -> Parsed<Option<Rs485>> {
    if !node.is_table() {
        return Ok(node.flag()?.then(Rs485::default));
    }
    let section = node.section(&["rts_on_send", "delay_before_send", "delay_after_send"])?;
    let delay = |key| section.optional(key, |node| node.duration_up_to(1));
    Ok(Some(Rs485 {
        rts_low_to_send: section
            .optional("rts_on_send", |node| node.keyword(&[("high", false), ("low", true)]))?,
        delay_before_send: delay("delay_before_send")?,
        delay_after_send: delay("delay_after_send")?,
    }))
}
