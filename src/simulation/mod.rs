//! The whole gateway on simulated time, among devices that know the truth. See docs/simulation.md.
//!
//! `world` holds the devices, their lines and the checks. `host` is the machine that joins it to
//! the real gateway, and `operator` starts, uses and ends the gateway's processes.

mod caller;
mod check;
mod delivery;
mod device;
mod disk;
mod frame;
mod host;
mod line;
mod operator;
mod report;
mod site;
mod tests;
mod timeline;
mod world;

/// Makes this thread's uneven pauses the same at every run. `POLLGATE_SEEDS` chooses others.
pub(crate) fn seed_jitter() {
    fastrand::seed(tests::chosen_seeds().map_or(0, |seeds| seeds.start));
}
