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
mod writes;

pub(crate) use server::{Member, Place, Server};

#[cfg(test)]
mod tests;
