//! Holds a device's readings against its profile's identities, and looks for what would mend them.
//! It does no I/O and reads no clock.

mod advice;
mod compare;
mod diagnose;
mod monitor;
mod report;
mod snapshot;
mod suspects;

pub(crate) use monitor::IdentityMonitor;
pub(crate) use report::{Outcome, Report, Verifier};
pub(crate) use snapshot::Snapshot;

#[cfg(test)]
mod tests;
