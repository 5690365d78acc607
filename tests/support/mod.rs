//! Starts the real binary, and plays the devices and wires that it talks to.
//!
//! Nothing here uses the crate's own code or profiles, so it cannot share their mistakes.
#![allow(dead_code, unused_imports, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod daemon;
mod device;
pub mod models;
mod site;
mod wire;

use std::net::TcpListener;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};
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

/// Below those that the kernel hands out, so that no other socket gets one before its server does.
const PORTS: Range<u32> = 20_000..32_000;

/// A loopback port that is free, and that no other test of this process has been given.
pub fn free_port() -> u16 {
    static GIVEN: AtomicU32 = AtomicU32::new(0);
    // Processes that run side by side begin far apart.
    let first = std::process::id() * 499;
    for _ in PORTS {
        let offset = (first + GIVEN.fetch_add(1, Ordering::Relaxed)) % (PORTS.end - PORTS.start);
        let port = (PORTS.start + offset) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
    panic!("no port is free");
}

/// A `[[bus.device]]` section, to which more keys can be added.
pub fn device(name: &str, profile: &str, unit: u8) -> String {
    format!("[[bus.device]]\nname = \"{name}\"\nprofile = \"{profile}\"\nunit = {unit}\n")
}
