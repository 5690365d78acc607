//! The real binary against InfluxDB, VictoriaMetrics and a mock. Its JSON lines say what the
//! database should hold.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/clock.rs"]
mod clock;
mod databases;
mod mock;
#[path = "../mqtt/pki.rs"]
mod pki;
mod server;
#[path = "../support/mod.rs"]
mod support;

use support::{Act, Device, Exchange, Site, Wire};

const PROFILE: &str = r#"name = 'small'
point = [
  { name = 'voltage', address = 0, scale = 0.1, unit = 'V' },
  { name = 'count', address = 1 },
]"#;

/// The gateway `plant`, which polls one device 20 times a second.
struct Plant {
    _wire: Wire,
    site: Site,
}

impl Plant {
    fn new(device: &str, profile: &str, rest: &str) -> Self {
        let wire = Wire::tcp([(1, Device::default().with(0, &[2301, 0]))]);
        // `count` is the number of the request, so that no two records are alike.
        wire.fault(|Exchange { number, mut reply, .. }| {
            *reply.last_chunk_mut().unwrap() = (number as u16).to_be_bytes();
            vec![Act::Send(reply)]
        });
        let config = format!(
            "name = 'plant'\n{}timeout = '30s'\n[[bus.device]]\nname = {device:?}\n\
             profile = 'small.toml'\nunit = 1\ninterval = '50ms'\n[output.influx]\n{rest}",
            wire.bus("panel")
        );
        Self { _wire: wire, site: Site::new(&config).with("small.toml", profile) }
    }
}
