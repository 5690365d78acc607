//! A bus's schedule and each device's state. Given the time and the last result, it says what to do
//! next. It does no I/O and reads no clock.

mod candidate;
mod contact;
mod events;
mod job;
mod load;
mod outbox;
mod polling;
mod probe;
mod read;
mod schedule;
mod station;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use read::preview;
pub(crate) use schedule::{Action, ScheduledRequest, Scheduler};

use crate::model::{Body, Device, JournalEntry, PointId, Values};
use crate::plan::Cost;
use crate::profile::Profile;
use crate::protocol::{Failure, Peer, Reply, Request};

/// All that the scheduler is told about one device.
#[derive(Clone, Debug)]
pub(crate) struct Setup {
    pub device: Arc<Device>,
    pub profile: Arc<Profile>,
    pub peer: Peer,
    pub cost: Cost,
    pub poll_list: Arc<PollList>,
}

/// What is read of a device, and how often.
#[derive(Debug)]
pub(crate) struct PollList {
    pub poll_groups: Vec<PollGroup>,
    /// For each of the profile's groups; `None` is on demand.
    pub intervals: Vec<Option<Duration>>,
    /// Reads may cross addresses that the profile leaves out.
    pub try_gaps: bool,
    /// The points of all poll groups, sorted.
    pub polled: Arc<[PointId]>,
    /// Those and the on-demand points that the config leaves in, sorted.
    pub chosen: Arc<[PointId]>,
}

/// The points that share an interval.
#[derive(Debug)]
pub(crate) struct PollGroup {
    /// Zero is as fast as the bus allows.
    pub interval: Duration,
    /// Live groups keep their times. The others fill the slack.
    pub live: bool,
    pub points: Arc<[PointId]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Polls by the poll list, and runs operations.
    Continuous,
    /// Only runs operations, and publishes all that they read of the poll list.
    OnDemand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct OperationId(pub u64);

/// Work asked for from outside the schedule.
#[derive(Clone, Debug)]
pub(crate) enum Operation {
    Read(Arc<[PointId]>),
    /// Goes ahead of all polls, and accepts no reply that could be an old one.
    ReadFresh(Arc<[PointId]>),
    /// Sends one request, ahead of all polls, once, and soon or not at all.
    Send(Request),
    /// Looks for new records in the profile's event log with this index.
    Collect(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Done {
    Read(Values),
    Sent(Result<Reply, Failure>),
    Collected,
}

/// What the bus task is to do about a device, besides sending requests.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Outcome {
    Publish(Body),
    Notice(Topic, String),
    Found(LogUpdate),
    /// An error is why the operation could not be run.
    Finished(OperationId, Result<Done, String>),
}

/// What a look at an event log has changed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LogUpdate {
    pub log: String,
    /// What the watcher must be given after a restart.
    pub seen: String,
    /// Oldest first. Their ids are unique within the device.
    pub events: Vec<JournalEntry>,
    /// The watcher knew what it had seen before, so these cannot be events that were stored earlier.
    pub surely_new: bool,
}

/// Notices are throttled by topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Topic {
    Refusal,
    Recovery,
    ReadSize,
    Gaps,
    Scatter,
    Fitted,
    Removed,
    EventLog,
}

#[cfg(test)]
mod tests;
