//! The crate's only `unsafe`: the controls of ports, and a timer's place in the runtime.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_ushort};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc::{TIOCGRS485, TIOCGSERIAL, TIOCNXCL, TIOCOUTQ, TIOCSRS485, TIOCSSERIAL};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::rs485::SerialRs485;

const ASYNC_LOW_LATENCY: c_int = 1 << 13;

/// The kernel's `struct serial_struct`.
#[repr(C)]
#[derive(Default)]
pub(crate) struct SerialStruct {
    kind: c_int,
    line: c_int,
    port: c_uint,
    irq: c_int,
    flags: c_int,
    xmit_fifo_size: c_int,
    custom_divisor: c_int,
    baud_base: c_int,
    close_delay: c_ushort,
    io_type: c_char,
    reserved: c_char,
    hub6: c_int,
    closing_wait: c_ushort,
    closing_wait2: c_ushort,
    /// A pointer.
    iomem_base: usize,
    iomem_reg_shift: c_ushort,
    port_high: c_uint,
    iomap_base: c_ulong,
}

const _: () = assert!(size_of::<SerialStruct>() == if size_of::<usize>() == 8 { 72 } else { 60 });

nix::ioctl_read_bad!(tiocgrs485, TIOCGRS485, SerialRs485);
nix::ioctl_readwrite_bad!(tiocsrs485, TIOCSRS485, SerialRs485);
nix::ioctl_read_bad!(tiocgserial, TIOCGSERIAL, SerialStruct);
nix::ioctl_write_ptr_bad!(tiocsserial, TIOCSSERIAL, SerialStruct);
nix::ioctl_read_bad!(tiocoutq, TIOCOUTQ, c_int);
nix::ioctl_none_bad!(tiocnxcl, TIOCNXCL);

/// Lets others open the port, though its advisory lock stays.
pub(super) fn end_exclusive_mode(port: &impl AsRawFd) -> nix::Result<()> {
    // SAFETY: the descriptor is open, and the request takes no argument.
    unsafe { tiocnxcl(port.as_raw_fd()) }.map(drop)
}

pub(super) fn rs485(port: &impl AsRawFd) -> nix::Result<SerialRs485> {
    let mut settings = SerialRs485::default();
    // SAFETY: the descriptor is open, and the struct has the layout that this request fills.
    unsafe { tiocgrs485(port.as_raw_fd(), &raw mut settings) }?;
    Ok(settings)
}

pub(super) fn set_rs485(port: &impl AsRawFd, mut settings: SerialRs485) -> nix::Result<()> {
    // SAFETY: the descriptor is open, and the struct has the layout that this request reads and fills.
    unsafe { tiocsrs485(port.as_raw_fd(), &raw mut settings) }.map(drop)
}

/// It needs no privilege, as long as nothing else in the struct changes.
pub(super) fn set_low_latency(port: &impl AsRawFd) -> nix::Result<()> {
    let mut settings = SerialStruct::default();
    // SAFETY: the descriptor is open, and the struct has the layout that this request fills.
    unsafe { tiocgserial(port.as_raw_fd(), &raw mut settings) }?;
    settings.flags |= ASYNC_LOW_LATENCY;
    // SAFETY: as above; this request only reads the struct.
    unsafe { tiocsserial(port.as_raw_fd(), &raw const settings) }.map(drop)
}

/// The bytes written to a TCP socket that its other end has not acknowledged.
pub(super) fn unacknowledged(socket: &impl AsRawFd) -> nix::Result<c_int> {
    let mut count = 0;
    // SAFETY: the descriptor is open, and this request fills one `int`.
    unsafe { tiocoutq(socket.as_raw_fd(), &raw mut count) }?;
    Ok(count)
}

pub(super) fn watch_readable(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the `AsyncFd` owns the descriptor, and its one user never replaces it.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}
