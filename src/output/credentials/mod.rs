//! The secrets and certificates with which an output reaches its server.
//!
//! Files are loaded each time that the output connects, so one that is missing stops nothing else.

mod advice;
mod file;
mod secret;
mod tls;

pub(super) use advice::explain;
pub(super) use secret::Secret;
pub(super) use tls::{Connector, TlsSettings};
