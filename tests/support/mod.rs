//! Starts the real binary, and plays the devices and wires that it talks to.
//!
//! Nothing here uses the crate's own code or profiles, so it cannot share their mistakes.
#![allow(dead_code, unused_imports, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod daemon;
mod device;
pub mod models;
mod site;
mod wire;

use std::time::{Duration, Instant};

pub use daemon::{Daemon, Records};
pub use device::Device;
pub use site::{Output, Site, pollgate};
pub use wire::{Act, Exchange, Framing, Transport, Wire, with_crc, with_lrc};

/// Generous, since tests share a loaded machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `look` gives something.
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A loopback port that was free a moment ago.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A `[[bus.device]]` section, to which more keys can be added.
pub fn device(name: &str, profile: &str, unit: u8) -> String {
    format!("[[bus.device]]\nname = \"{name}\"\nprofile = \"{profile}\"\nunit = {unit}\n")
}
