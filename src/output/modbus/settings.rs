//! `[output.modbus]`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use crate::document::{Node, Parsed};
use crate::model::Unit;

const KEYS: &[&str] = &["listen", "units", "max_connections", "idle_timeout"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(super) listen: SocketAddr,
    pub(super) units: Units,
    pub(super) max_connections: usize,
    pub(super) idle_timeout: Duration,
}

/// Only the exceptions, so that a reload that adds a device leaves the server running.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Units(BTreeMap<String, Unit>);

impl Units {
    pub fn of(&self, device: &str, own: Unit) -> Unit {
        self.0.get(device).copied().unwrap_or(own)
    }
}

impl Settings {
    /// `devices` are the config's devices, each with its unit on its own bus.
    pub fn read(node: &Node, devices: &[(&str, Unit)]) -> Parsed<Self> {
        let section = node.section(KEYS)?;
        let listen = read_address(section.require("listen")?)?;
        let mut units = Units::default();
        for (key, unit) in section.entries("units")? {
            let name = key.name()?;
            if !devices.iter().any(|(device, _)| *device == name) {
                let mistake = key.mistake(format!("no device is named `{name}`"));
                return Err(mistake.suggest(name, devices.iter().map(|(device, _)| *device)));
            }
            units.0.insert(name.into(), Unit(unit.integer(0..=255)?));
        }
        refuse_clashes(section.get("units").unwrap_or(node), &units, devices)?;
        let max_connections = section.optional("max_connections", |n| n.integer(1..=512))?;
        let idle_timeout = section.optional("idle_timeout", |node| match node.duration()? {
            Duration::ZERO => Err(node.mistake("this must be longer than 0s")),
            timeout => Ok(timeout),
        })?;
        Ok(Self {
            listen,
            units,
            max_connections: max_connections.unwrap_or(64),
            idle_timeout: idle_timeout.unwrap_or(Duration::from_secs(120)),
        })
    }
}

fn read_address(node: &Node) -> Parsed<SocketAddr> {
    let written = node.name()?;
    written.to_lowercase().replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| {
        node.mistake(format!("`{written}` is not an IP address with a port"))
            .help("write \"127.0.0.1:5020\" for this machine alone, or \"0.0.0.0:5020\" for all")
    })
}

/// Names the first clash, and offers numbers that settle all of them.
fn refuse_clashes(node: &Node, units: &Units, devices: &[(&str, Unit)]) -> Parsed<()> {
    let mut owners = BTreeMap::new();
    let mut clashes = Vec::new();
    for &(name, own) in devices {
        let unit = units.of(name, own);
        let owner = *owners.entry(unit).or_insert(name);
        clashes.extend((owner != name).then_some((owner, name, unit)));
    }
    let Some((owner, rival, unit)) = clashes.first() else { return Ok(()) };
    let free = (1..=255).chain([0]).filter(|free| !owners.contains_key(&Unit(*free)));
    let moves = clashes.iter().zip(free).map(|((_, name, _), free)| format!("{name:?} = {free}"));
    let moves: Vec<_> = moves.collect();
    let help = if moves.len() == clashes.len() {
        format!("give each its own number, as with `units = {{ {} }}`", moves.join(", "))
    } else {
        "one server has room for 256 devices; share them among gateways".into()
    };
    Err(node
        .mistake(format!("`{owner}` and `{rival}` would both be served as unit {unit}"))
        .help(help))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::parse;

    fn read(text: &str) -> Result<Settings, String> {
        let devices = [("incomer", Unit(1)), ("feeder", Unit(2)), ("ups", Unit(1))];
        Settings::read(&parse("test.toml", text.as_bytes()).unwrap(), &devices)
            .map_err(|mistake| mistake.one_line())
    }

    #[test]
    fn a_device_that_is_not_listed_keeps_its_unit() {
        let units = read("listen = 'localhost:502'\nunits = { ups = 9 }").unwrap().units;
        assert_eq!([units.of("ups", Unit(1)), units.of("feeder", Unit(2))], [Unit(9), Unit(2)]);
    }

    #[test]
    fn mistakes_come_with_their_fix() {
        for (text, expected) in [
            ("listen = '127.0.0.1:502'", "`incomer` and `ups` would both be served as unit 1"),
            ("listen = '127.0.0.1:502'", "units = { \"ups\" = 3 }"),
            ("listen = '127.0.0.1:502'\nunits = { ups = 2 }", "`feeder` and `ups`"),
            ("listen = '127.0.0.1:502'\nunits = { feder = 7 }", "did you mean `feeder`?"),
            ("listen = '127.0.0.1:502'\nunits = { ups = 256 }", "from 0 to 255"),
            ("listen = 502", "127.0.0.1:5020"),
        ] {
            let mistake = read(text).unwrap_err();
            assert!(mistake.contains(expected), "{mistake}");
        }
    }
}
