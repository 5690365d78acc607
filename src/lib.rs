//! A Modbus polling gateway.

mod bus;
mod config;
mod document;
mod link;
mod logging;
mod model;
mod output;
mod plan;
mod poll;
mod profile;
mod protocol;
mod sim;
mod store;
#[cfg(test)]
mod testing;
mod throttle;

pub use document::Mistake;
pub use model::{Number, Update, Value};
