//! How a bus or an output reaches a host: `lookup` first, and then `connect`, each in its own time.

mod connect;
mod lookup;

pub(crate) use connect::connect;
pub(crate) use lookup::{Found, lookup};
