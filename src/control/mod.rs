//! What an operator can ask of the gateway, over its control socket or with no daemon running.

mod caller;
mod change;
mod controller;
mod fleet;
mod gate;
mod messages;
mod read;
mod reload;
mod socket;
mod status;

pub(crate) use caller::{Caller, Uptime};
pub(crate) use change::Recorder;
pub(crate) use controller::{Controller, stored_entries};
pub(crate) use fleet::{Fleet, FleetBus};
pub(crate) use gate::OrderGate;
pub(crate) use messages::*;
pub(crate) use reload::Reloads;
pub(crate) use socket::{Listener, SIGN_OF_LIFE_INTERVAL, connect, user_name};
