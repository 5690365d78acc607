//! The crate's only `unsafe`: kernel RS485 direction control, and a timer's place in the runtime.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc::{TIOCGRS485, TIOCSRS485};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Rs485;

const ENABLED: u32 = 1 << 0;
const RTS_ON_SEND: u32 = 1 << 1;
const RTS_AFTER_SEND: u32 = 1 << 2;

/// The kernel's `struct serial_rs485`.
#[repr(C)]
#[derive(Default)]
pub(crate) struct Settings {
    flags: u32,
    delay_before_send_ms: u32,
    delay_after_send_ms: u32,
    padding: [u32; 5],
}

nix::ioctl_read_bad!(get, TIOCGRS485, Settings);
nix::ioctl_readwrite_bad!(set, TIOCSRS485, Settings);

pub(super) fn enable_rs485(port: &impl AsRawFd, rs485: Rs485) -> nix::Result<()> {
    // Read first, to keep flags such as bus termination that the board has set.
    let mut settings = Settings::default();
    // SAFETY: the descriptor is open, and `Settings` has the layout that this request fills.
    unsafe { get(port.as_raw_fd(), &raw mut settings) }?;
    settings.flags &= !(RTS_ON_SEND | RTS_AFTER_SEND);
    settings.flags |= ENABLED | if rs485.rts_low_to_send { RTS_AFTER_SEND } else { RTS_ON_SEND };
    settings.delay_before_send_ms = rs485.delay_before_send.as_millis() as u32;
    settings.delay_after_send_ms = rs485.delay_after_send.as_millis() as u32;
    // SAFETY: as above; the kernel reads the struct and writes back what it applied.
    unsafe { set(port.as_raw_fd(), &raw mut settings) }.map(drop)
}

pub(super) fn watch_readable(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the `AsyncFd` owns the descriptor, and its one user never replaces it.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}
