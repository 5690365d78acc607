//! A profile for a SunSpec device, from the models that it says it has.

mod chain;
mod models;
mod write;

pub(crate) use chain::{Chain, Registers};
pub(crate) use write::profile;
