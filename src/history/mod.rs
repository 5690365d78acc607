//! The minimum, mean, maximum and last value of every number and bit, for each minute.
//!
//! Readings are summed up in memory, and every five minutes one *batch* with all points is appended
//! to the file. Every four hours the batches are merged into a *block*, so that a month of one
//! point is read in few pieces. The oldest block is what gets deleted. Batches and blocks are both
//! cut into *chunks* of neighbouring series, and a chunk holds one coded *run* of minutes for each.

#[cfg(test)]
#[path = "../../benches/history.rs"]
mod benchmark;
mod bits;
mod chunk;
mod database;
mod exact;
mod query;
mod recorder;
mod recording;
mod run;
mod summary;
#[cfg(test)]
mod tests;
mod time;
mod writer;

pub(crate) use query::{Reader, Series, Step};
pub(crate) use recorder::Unsaved;
pub(crate) use recording::Recording;
pub(crate) use time::{Window, parse_time};
pub(crate) use writer::Retention;
