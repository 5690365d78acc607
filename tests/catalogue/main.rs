//! The read-only profiles, against registers written here at the addresses of their sources.
#![cfg(test)]

mod listing;
mod meters;
mod registers;
mod scan;
mod standby_power;
#[path = "../support/mod.rs"]
mod support;
