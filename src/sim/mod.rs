//! Simulated devices: any profile, served on a pseudo-terminal or a TCP port.

mod commands;
mod device;
mod event_list;
mod furnish;
mod guess;
mod mbap;
mod memory;
mod motion;
mod name;
mod pdu;
mod pty;
mod rtu;
mod server;
mod units;
mod writes;

pub(crate) use server::{Place, Server};
pub(crate) use units::Member;

#[cfg(test)]
mod tests;
