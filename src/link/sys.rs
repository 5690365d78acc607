//! The crate's only `unsafe`: two serial port controls, and a timer's place in the runtime.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc::{TIOCGRS485, TIOCNXCL, TIOCSRS485};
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

nix::ioctl_none_bad!(not_exclusive, TIOCNXCL);

/// Lets others open the port, though its advisory lock stays.
pub(super) fn end_exclusive_mode(port: &impl AsRawFd) -> nix::Result<()> {
    // SAFETY: the descriptor is open, and the request takes no argument.
    unsafe { not_exclusive(port.as_raw_fd()) }.map(drop)
}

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
