//! The `[[bus]]` sections.

use super::device::{self, BusSettings};
use super::library::Library;
use super::link;
use super::unique::InUse;
use crate::bus::BusConfig;
use crate::document::{Digest, Node, Parsed, Section};
use crate::profile::Limits;
use crate::protocol::Peer;

const KEYS: &[&str] = &["name", "timeout", "late_reply_timeouts", "device"];
const MAX_DEVICES: usize = 10_000;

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
    let section = node.section(&[KEYS, link::KEYS, super::accept::KEYS].concat())?;
    let name = section.require("name")?;
    in_use.claim(
        format!("the bus name `{}`", name.name()?),
        name,
        "give each bus a name of its own",
    )?;
    let endpoint = link::read(&section, library, in_use)?;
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
