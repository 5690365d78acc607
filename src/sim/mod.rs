//! Simulated devices: any profile, served on a pseudo-terminal or a TCP or UDP port.

mod commands;
mod device;
mod event_list;
mod guess;
mod initial;
mod mbap;
mod memory;
mod motion;
mod name;
mod pty;
mod serial_line;
mod server;
mod units;
mod writes;

pub(crate) use server::{ServeOn, Server};
pub(crate) use units::DeviceSpec;

#[cfg(test)]
mod tests;
