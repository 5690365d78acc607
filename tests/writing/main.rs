//! Writes and commands, against devices that enforce their manuals' rules.
#![cfg(test)]

mod commands;
mod encodings;
mod guards;
mod interruptions;
mod outcomes;
mod proof;
#[path = "../support/mod.rs"]
mod support;
mod units;

use std::io::{BufRead, Write};
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::models::{self, BREAKER_CLOSED, BREAKER_REMOTE};
use support::{Act, Daemon, Device, Site, Wire, device, eventually};

/// One device named `d`, on unit 1 of a serial line.
struct Rig {
    wire: Wire,
    site: Site,
}

impl Rig {
    fn new(profile: &str, model: Device, keys: &str) -> Self {
        let wire = Wire::serial([(1, model)]);
        let site = Site::new(&format!(
            "{}timeout = '400ms'\n{}{keys}\n",
            wire.bus("b"),
            device("d", profile, 1)
        ));
        Self { wire, site }
    }

    /// Its first slot is in reach, the second out of reach, and the third empty.
    fn custom(link: fn([(u8, Device); 1]) -> Wire, keys: &str) -> Self {
        let slots = [1, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0];
        let wire = link([(1, Device::default().with(0, &[0, 10, 0, 0]).with(10, &slots))]);
        let config = format!("{}{}{keys}\n", wire.bus("b"), device("d", "custom.toml", 1));
        Self { wire, site: Site::new(&config).with("custom.toml", include_str!("custom.toml")) }
    }

    fn breaker(keys: &str) -> Self {
        Self::new("breaker-2h", models::breaker(), keys)
    }

    #[track_caller]
    fn confirmed(&self, line: &str) {
        self.site.run(&format!("{line} --yes")).expect(0, &["confirmed"]);
    }

    /// Refused with this reason, and with no write on the wire.
    #[track_caller]
    fn refused(&self, line: &str, code: i32, reason: &str) {
        let before = self.wire.device(1, |device| device.write_requests());
        self.site.run(&format!("{line} --yes")).expect(code, &["refused", reason]);
        assert_eq!(self.wire.device(1, |device| device.write_requests()), before);
    }

    fn writes(&self) -> Vec<(u8, u16, u16)> {
        self.wire.device(1, |device| std::mem::take(&mut device.writes))
    }

    fn stored(&self) -> Vec<Value> {
        self.site.run("events --json").records().of("write", "d").into_iter().cloned().collect()
    }

    /// The device acts on writes to this address, and the wire loses the reply.
    fn lose_reply_to(&self, address: u16) {
        self.wire.fault(move |exchange| {
            match exchange.function > 4 && exchange.address == address {
                true => vec![],
                false => vec![Act::Send(exchange.reply)],
            }
        });
    }
}
