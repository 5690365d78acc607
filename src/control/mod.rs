//! What an operator can ask of the gateway, over its control socket or with no daemon running.

mod change;
mod controller;
mod fleet;
mod messages;
mod read;
mod socket;
mod status;

pub(crate) use controller::{Controller, stored_entries};
pub(crate) use fleet::Fleet;
pub(crate) use messages::*;
pub(crate) use socket::{Listener, connect, user_name};
