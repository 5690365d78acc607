//! Reading one device: which requests that takes, and what their replies mean.

mod cache;
mod coverage;
mod item;
mod learned;
mod moment;
mod needs;
mod order;
mod poll;
mod queue;
mod read_plan;
mod reader;
mod replies;

pub(super) use coverage::Coverage;
pub(super) use learned::retry_pause;
pub(super) use needs::operands;
pub(super) use poll::Poll;
pub(crate) use read_plan::preview;
pub(super) use read_plan::{Purpose, ReadPlan};
pub(super) use reader::Reader;
