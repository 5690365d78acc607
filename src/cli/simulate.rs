//! `pollgate simulate`: simulated devices on one bus, and the config that polls them.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tracing::info;

use super::common::{Finished, say};
use super::line_options::LineOptions;
use super::signals::StopSignals;
use crate::config::load_profile;
use crate::control::Trouble;
use crate::document::{Mistake, Parsed};
use crate::link::{Framing, FramingKind, Parity};
use crate::model::{Unit, counted};
use crate::profile::builtin_names;
use crate::sim::{DeviceSpec, ServeOn, Server};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Built-in names or paths. Those without a unit take the lowest free ones, from 1
    #[arg(required = true, value_name = "PROFILE[@UNIT]")]
    devices: Vec<String>,
    /// Serve Modbus TCP on this address, or on this port of 127.0.0.1
    #[arg(long, value_name = "ADDR", group = "place", value_parser = listen_address)]
    tcp: Option<SocketAddr>,
    /// Serve RTU frames over TCP, as a serial server does
    #[arg(long, value_name = "ADDR", group = "place", value_parser = listen_address)]
    rtu_over_tcp: Option<SocketAddr>,
    /// Serve Modbus over UDP
    #[arg(long, value_name = "ADDR", group = "place", value_parser = listen_address)]
    udp: Option<SocketAddr>,
    /// Make this symbolic link to the pseudo-terminal, which is served on by default
    #[arg(long, value_name = "PATH", group = "place")]
    pty: Option<PathBuf>,
    /// How frames are written [default: tcp with --tcp and --udp, else rtu]
    #[arg(long, ignore_case = true)]
    framing: Option<FramingKind>,
    /// The line speed whose wire time RTU and ASCII keep [default: 9600]
    #[arg(long, value_parser = clap::value_parser!(u32).range(50..=4_000_000))]
    baud: Option<u32>,
    /// The line's data bits, of which ASCII may have 7 [default: 8]
    #[arg(long, value_parser = clap::value_parser!(u8).range(7..=8))]
    data_bits: Option<u8>,
    /// The line's parity [default: none]
    #[arg(long, ignore_case = true)]
    parity: Option<Parity>,
    /// Read addresses that a profile leaves out as 0, instead of refusing them
    #[arg(long)]
    lenient: bool,
}

impl Args {
    fn place(&self) -> ServeOn {
        match (self.tcp.or(self.rtu_over_tcp), self.udp) {
            (Some(address), _) => ServeOn::Tcp(address),
            (_, Some(address)) => ServeOn::Udp(address),
            _ => ServeOn::Pty(self.pty.clone()),
        }
    }

    fn framing(&self) -> Result<Framing, Trouble> {
        let options = LineOptions {
            quirks: Vec::new(),
            framing: self.framing.into_iter().collect(),
            baud: self.baud.into_iter().collect(),
            data_bits: self.data_bits.into_iter().collect(),
            parity: self.parity.into_iter().collect(),
            stop_bits: None,
        };
        Ok(options.framings(self.tcp.is_some() || self.udp.is_some())?[0])
    }
}

pub(super) async fn run(args: Args) -> Finished {
    let mut stop = StopSignals::new()?;
    let members = members(&args.devices, args.lenient)?;
    let server = Server::open(&args.place(), args.framing()?, &members).await?;
    info!("serving {} on {}", counted(members.len(), "simulated device"), server.endpoint);
    let devices = members.iter().map(DeviceSpec::config);
    say([server.config("simulated")].into_iter().chain(devices).collect::<Vec<_>>().join("\n"));
    tokio::select! {
        failed = server.run() => Ok(failed?),
        () = stop.received() => Ok(()),
    }
}

pub(super) fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let port = text.strip_prefix("localhost:").unwrap_or(text);
    let address = text.parse().or_else(|_| port.parse::<u16>().map(on_loopback));
    address.map_err(|_| "give a port, or an IP address with a port, as in 127.0.0.1:5020")
}

fn members(devices: &[String], lenient: bool) -> Parsed<Vec<DeviceSpec>> {
    let wanted: Vec<_> = devices.iter().map(|text| split_unit(text)).collect::<Parsed<_>>()?;
    let is_free = |unit: &Unit| wanted.iter().all(|(_, given)| *given != Some(*unit));
    let mut free = (1..=u8::MAX).map(Unit).filter(is_free);
    let mut members: Vec<DeviceSpec> = Vec::new();
    for &(source, unit) in &wanted {
        let unit = unit.or_else(|| free.next());
        let unit = unit.ok_or_else(|| Mistake::new("a bus has no units for so many devices"))?;
        if members.iter().any(|other| other.unit == unit) {
            return Err(Mistake::new(format!("unit {unit} is given twice")));
        }
        let in_config = for_any_folder(source);
        let profile = match members.iter().find(|other| other.source == in_config) {
            Some(other) => Arc::clone(&other.profile),
            None => Arc::new(load_profile(source, Path::new(""))?),
        };
        let name = format!("{}-{unit}", profile.name);
        members.push(DeviceSpec { name, source: in_config, profile, unit, lenient });
    }
    Ok(members)
}

fn split_unit(text: &str) -> Parsed<(&str, Option<Unit>)> {
    match text.rsplit_once('@').filter(|_| !Path::new(text).is_file()) {
        Some((source, unit)) => match unit.parse() {
            Ok(unit) => Ok((source, Some(Unit(unit)))),
            Err(_) => {
                Err(Mistake::new(format!("`{unit}` in `{text}` is not a unit from 0 to 255")))
            }
        },
        None => Ok((text, None)),
    }
}

/// The printed config may be saved anywhere, so a path must be absolute.
fn for_any_folder(source: &str) -> String {
    let is_path = builtin_names().all(|name| !name.eq_ignore_ascii_case(source));
    let absolute = std::path::absolute(source).ok().filter(|_| is_path);
    absolute.map_or(source.into(), |path| path.display().to_string())
}
