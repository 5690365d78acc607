//! The `[[bus]]` sections.

use std::path::Path;

use super::device::{self, BusSettings};
use super::library::Library;
use super::read_path;
use super::unique::InUse;
use crate::bus::BusConfig;
use crate::document::{Digest, Node, Parsed, Section};
use crate::link::{Endpoint, Line, Parity, Rs485};
use crate::profile::Limits;
use crate::protocol::Peer;

const KEYS: &[&str] = &[
    "name",
    "serial",
    "tcp",
    "rtu_over_tcp",
    "baud",
    "parity",
    "data_bits",
    "stop_bits",
    "rs485",
    "connect_pause",
    "timeout",
    "late_reply_timeouts",
    "device",
];
const LINE_KEYS: &[&str] = &["baud", "parity", "data_bits", "stop_bits"];
const MAX_DEVICES: usize = 10_000;
const MODBUS_PORT: u16 = 502;

pub(super) fn read_all(file: &Section, library: &mut Library) -> Parsed<Vec<BusConfig>> {
    let missing =
        |mistake: crate::Mistake| mistake.help("add a [[bus]] with at least one [[bus.device]]");
    let (mut in_use, mut devices) = (InUse::default(), 0);
    let list = file.require("bus").map_err(missing)?;
    let buses = list.each(|node| {
        let bus = read(node, library, &mut in_use)?;
        devices += bus.devices.len();
        if devices > MAX_DEVICES {
            Err(node.mistake(format!("a config may have {MAX_DEVICES} devices at most")))
        } else {
            Ok(bus)
        }
    })?;
    if buses.is_empty() { Err(missing(list.mistake("there is no bus"))) } else { Ok(buses) }
}

fn read(node: &Node, library: &mut Library, in_use: &mut InUse) -> Parsed<BusConfig> {
    let section = node.section(KEYS)?;
    let name = section.require("name")?;
    in_use.claim(
        format!("the bus name `{}`", name.name()?),
        name,
        "give each bus a name of its own",
    )?;
    let (endpoint, link) = read_endpoint(&section, library.folder)?;
    // Two names may be links to one port.
    let port = match &endpoint {
        Endpoint::Serial { path, .. } => {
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
    let shared = BusSettings {
        endpoint: &endpoint,
        timeout: section.optional("timeout", Limits::read_timeout)?,
        late_reply_timeouts: section
            .optional("late_reply_timeouts", |node| node.integer(0..=1000))?
            .unwrap_or(Peer::USUAL_LATE_TIMEOUTS),
    };
    let mut units = InUse::default();
    let read_device = |device| device::read(device, &shared, library, in_use, &mut units);
    let devices: Vec<_> = section.list("device").iter().map(read_device).collect::<Parsed<_>>()?;
    if devices.is_empty() {
        library.hints.push(
            name.mistake("this bus has no devices")
                .help("add a [[bus.device]]; `pollgate scan` finds units"),
        );
    }
    let digest =
        Digest::of((node, devices.iter().map(|device| device.profile.digest).collect::<Vec<_>>()));
    Ok(BusConfig { name: name.name()?.into(), endpoint, devices, digest })
}

fn read_endpoint<'a>(section: &Section<'a>, folder: &Path) -> Parsed<(Endpoint, &'a Node)> {
    let connect_pause =
        section.optional("connect_pause", |node| node.duration_up_to(30))?.unwrap_or_default();
    let address = |node: &Node| check_address(node.name()?).map_err(|cause| node.mistake(cause));
    match ["serial", "tcp", "rtu_over_tcp"].map(|key| section.get(key)) {
        [Some(path), None, None] => {
            section.forbid(&["connect_pause"], "applies only to tcp and rtu_over_tcp")?;
            let (line, rs485) =
                (read_line(section)?, section.optional("rs485", read_rs485)?.flatten());
            Ok((Endpoint::Serial { path: read_path(path, folder)?, line, rs485 }, path))
        }
        [None, Some(node), None] => {
            section.forbid(&[LINE_KEYS, &["rs485"]].concat(), "does not apply to Modbus TCP")?;
            Ok((Endpoint::Tcp { address: address(node)?, connect_pause }, node))
        }
        [None, None, Some(node)] => {
            section.forbid(&["rs485"], "applies only to a serial port")?;
            Ok((
                Endpoint::RtuOverTcp {
                    address: address(node)?,
                    connect_pause,
                    line: read_line(section)?,
                },
                node,
            ))
        }
        given => {
            let node = given.into_iter().flatten().nth(1).unwrap_or(section.node);
            Err(node
                .mistake("a bus has exactly one of `serial`, `tcp` and `rtu_over_tcp`")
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
    let delay = |key| Ok(section.optional(key, |node| node.duration_up_to(1))?.unwrap_or_default());
    Ok(Some(Rs485 {
        rts_low_to_send: section
            .optional("rts_on_send", |node| node.keyword(&[("high", false), ("low", true)]))?
            .unwrap_or(false),
        delay_before_send: delay("delay_before_send")?,
        delay_after_send: delay("delay_after_send")?,
    }))
}
