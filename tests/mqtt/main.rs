//! The real binary against mosquitto. Its JSON lines say what the broker should have been sent.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod access;
mod mosquitto;
mod outages;
mod pki;
mod refusals;
#[path = "../support/mod.rs"]
mod support;
mod topics;

use support::{Act, Device, Exchange, Site, Wire, device};

const PROFILE: &str = "name = 'small'
point = [
  { name = 'voltage', address = 0, scale = 0.1, unit = 'V' },
  { name = 'count', address = 1 },
]";

const GATEWAY_STATUS: &str = "pollgate/_gateway/plant/status";

/// The gateway `plant`, which polls `meter` 20 times a second.
struct Plant {
    wire: Wire,
    site: Site,
}

impl Plant {
    fn new(rest: &str) -> Self {
        let wire = Wire::tcp([1, 2].map(|unit| (unit, Device::default().with(0, &[2301, 0]))));
        // `count` is the number of the request, so that no two records are alike.
        wire.fault(|Exchange { number, mut reply, .. }| {
            *reply.last_chunk_mut().unwrap() = (number as u16).to_be_bytes();
            vec![Act::Send(reply)]
        });
        let plant = Self { wire, site: Site::new("").with("small.toml", PROFILE) };
        plant.configure("plant", rest);
        plant
    }

    fn configure(&self, name: &str, rest: &str) {
        let (bus, meter) = (self.wire.bus("panel"), device("meter", "small.toml", 1));
        let config = format!("name = '{name}'\n{bus}timeout = '30s'\n{meter}interval = '50ms'\n");
        self.site.set_config(&(config + rest));
    }

    /// A refused write is a record like any other, and one that may never be lost.
    fn make_a_write_record(&self) {
        assert_ne!(self.site.run("write meter count 1 --yes").code, 0);
    }
}
