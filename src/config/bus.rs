//! The `[[bus]]` sections.

use super::device::{self, BusSettings};
use super::include::Included;
use super::library::Library;
use super::link;
use super::unique::InUse;
use crate::bus::BusConfig;
use crate::document::{Digest, Node, Parsed, Section};
use crate::profile::Limits;
use crate::protocol::Peer;

const KEYS: &[&str] = &["name", "timeout", "late_reply_timeouts", "device"];
const MAX_DEVICES: usize = 10_000;

pub(super) fn read_all<'a>(
    file: &Section,
    included: &'a [Included],
    library: &mut Library<'a>,
) -> Parsed<Vec<BusConfig>> {
    let mut files = vec![(library.folder, file.list("bus"))];
    files.extend(included.iter().map(|file| (&*file.folder, &*file.buses)));
    let (mut buses, mut in_use, mut devices) = (Vec::new(), InUse::default(), 0);
    for (folder, nodes) in files {
        library.folder_of_bus = folder;
        for node in nodes {
            let bus = read(node, library, &mut in_use)?;
            devices += bus.devices.len();
            if devices > MAX_DEVICES {
                return Err(
                    node.mistake(format!("a config may have {MAX_DEVICES} devices at most"))
                );
            }
            buses.push(bus);
        }
    }
    if buses.is_empty() {
        let mistake = match file.get("include") {
            Some(include) => include.mistake("there is no bus, here or in an included file"),
            None => file.get("bus").unwrap_or(file.node).mistake("there is no bus"),
        };
        // At the end of the file, an `include` has become a key of the last section.
        return Err(mistake.help(
            "add a [[bus]] with at least one [[bus.device]], or an `include` above the first section",
        ));
    }
    Ok(buses)
}

fn read(node: &Node, library: &mut Library, in_use: &mut InUse) -> Parsed<BusConfig> {
    // With `writable`, a device that is added later could be written without anyone having said so.
    for key in ["unit", "units", "writable"] {
        if let Some(value) = node.find(key) {
            return Err(value
                .mistake(format!("`{key}` has no default on the bus"))
                .help("give it in each [[bus.device]] section that needs it"));
        }
    }
    let section =
        node.section(&[KEYS, link::KEYS, super::accept::KEYS, device::DEFAULT_KEYS].concat())?;
    // TOML makes a bus of its own accord for sections that have none above them.
    let below =
        ["device", "alarm", "override"].into_iter().filter(|key| section.get(key).is_some());
    if section.get("device").is_some() && node.entries()?.len() == below.count() {
        return Err(node
            .mistake("these devices have no bus")
            .help("put a [[bus]] with a `name` above them, in the same file"));
    }
    let name = section.require("name")?;
    in_use.claim(
        format!("the bus name `{}`", name.name()?),
        name,
        "give each bus a name of its own",
    )?;
    let endpoint = link::read(&section, library, in_use)?;
    let shared = BusSettings {
        endpoint: &endpoint,
        defaults: section.only(device::DEFAULT_KEYS),
        timeout: section.optional("timeout", Limits::read_timeout)?,
        late_reply_timeouts: section
            .optional("late_reply_timeouts", |node| node.integer(0..=1000))?
            .unwrap_or(Peer::USUAL_LATE_TIMEOUTS),
    };
    let (mut devices, mut units) = (Vec::new(), InUse::default());
    for node in section.list("device") {
        devices.extend(device::read(node, &shared, library, in_use, &mut units)?);
    }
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
