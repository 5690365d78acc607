//! A daemon with its HTTP output on, and the devices that several tests share.

use std::net::SocketAddr;

use serde_json::Value as Json;

use crate::client::request;
use crate::support::{Daemon, Device, Site, Wire, device, eventually, models};

const SMALL_PROFILE: &str = "name = 'small'
point = [
  { name = 'voltage', address = 0, scale = 0.1, unit = 'V' },
  { name = 'energy', address = 1, type = 'u64', unit = 'Wh' },
]";

/// To follow the bus of `small_meter`.
pub const SAG_ALARM: &str = "[[bus.device.alarm]]
name = 'sag'
point = 'voltage'
below = 207
severity = 'critical'
";

pub struct Gateway {
    pub daemon: Daemon,
    pub address: SocketAddr,
    pub site: Site,
}

impl Gateway {
    /// `buses` may name the profile `small.toml`; `http` holds the keys of `[output.http]`.
    pub fn site(buses: &str, http: &str) -> Site {
        Site::new(&Self::config(buses, http)).with("small.toml", SMALL_PROFILE)
    }

    pub fn config(buses: &str, http: &str) -> String {
        format!("{buses}\n[output.jsonl]\npath = '/dev/null'\n[output.http]\n{http}\n")
    }

    pub fn polling(buses: &str) -> Self {
        Self::start(Self::site(buses, "listen = 0"))
    }

    pub fn start(site: Site) -> Self {
        let daemon = site.start();
        Self { address: page_address(&daemon), daemon, site }
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.address)
    }

    pub fn get(&self, path: &str) -> String {
        let (status, body) = request(self.address, &format!("GET {path}"), "", "");
        assert_eq!(status, 200, "{path}: {body}");
        body
    }

    pub fn json(&self, path: &str) -> Json {
        serde_json::from_str(&self.get(path)).unwrap()
    }
}

pub fn page_address(daemon: &Daemon) -> SocketAddr {
    eventually("the page's address in the log", || {
        daemon.log().split_once("status page at http://")?.1.split_once('/')?.0.parse().ok()
    })
}

/// A device `meter` that reads 230.1 V and the largest of counters, and its `[[bus]]`.
pub fn small_meter() -> (Wire, String) {
    let meter = Device::default().with(0, &[2301, 0xFFFF, 0xFFFF, 0xFFFF, 0xFFFF]);
    let wire = Wire::tcp([(1, meter)]);
    let buses = wire.bus("lan") + &device("meter", "small.toml", 1) + "interval = '200ms'\n";
    (wire, buses)
}

/// The five models, with an overvoltage alarm and a waveform in `regulator`.
pub fn five_devices() -> (Wire, String) {
    let mut regulator = models::kr102().with(0x0604, &[17]).with(0x0800, &[2000, 0xF830]);
    regulator.set_coils(130, &[1]);
    let room = models::ontek(&[101, 3901]);
    let devices = [regulator, room, models::meter(), models::breaker(), models::compensator()];
    let wire = Wire::tcp((1..).zip(devices));
    let buses = wire.bus("lan")
        + &device("regulator", "kr-102", 1)
        + "pace = { waveforms = '1s' }\n"
        + &device("room", "ontek-grid", 2)
        + &device("feeder", "harmonic-meter", 3)
        + &device("incomer", "breaker-2h", 4)
        + &device("capacitors", "reactive-compensator", 5);
    (wire, buses)
}

/// An ONTEK host with every slot fitted, and 360 cells in each battery.
pub fn full_host() -> Device {
    let slots = models::ONTEK_KINDS
        .into_iter()
        .flat_map(|(first, stride, slots, ..)| (0..slots).map(move |slot| first + slot * stride));
    let mut host = models::ontek(&slots.collect::<Vec<_>>());
    for battery in (0..4).map(|slot| 16601 + slot * 3000) {
        host.set(battery, &[4]);
        (0..4).for_each(|group| host.set(battery + 12 + group * 40, &[90]));
    }
    host
}
