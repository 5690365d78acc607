//! What a device would like to do, and when.

use std::time::Duration;

use tokio::time::Instant;

use super::Station;
use crate::poll::Mode;
use crate::poll::contact::Contact;
use crate::poll::job::{Job, JobId, Rank, Work};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    /// `None` asks for a probe.
    pub job: Option<JobId>,
    pub rank: Rank,
    pub due: Instant,
    pub interval: Duration,
    pub last_began: Instant,
    /// What a whole round will take.
    pub round: Duration,
    /// What the next request may take.
    pub request: Duration,
    /// A device's state or an event hangs on it, so it should not wait for a better moment.
    pub eager: bool,
}

impl Station {
    pub fn candidates(&self, mut offer: impl FnMut(Candidate)) {
        if self.contact == Contact::Online {
            return self.jobs.iter().filter_map(|job| self.candidate(job)).for_each(offer);
        }
        // While it may cost a timeout, a device has one bid, which ranks below the live polls.
        let waited_for = self
            .jobs
            .iter()
            .filter(|job| !job.operations.is_empty())
            .filter_map(|job| self.candidate(job));
        let operation = waited_for.min_by_key(|candidate| (candidate.rank, candidate.due));
        let (due, job) = match self.contact {
            _ if operation.is_none() && self.mode == Mode::OnDemand => return,
            Contact::Unknown { failures: 0, since } => {
                let first_group = self.jobs.iter().find(|job| matches!(job.work, Work::Poll(_)));
                (
                    since,
                    operation.and_then(|candidate| candidate.job).or(first_group.map(|job| job.id)),
                )
            }
            // A unit that is silent on errors may have meant its silence, so it is asked something else.
            Contact::Doubtful { failures: 1, since }
                if !self.setup.profile.limits.silent_on_error =>
            {
                (since, self.jobs.iter().find(|job| job.failures > 0).map(|job| job.id))
            }
            Contact::Unknown { since, .. } | Contact::Doubtful { since, .. } => (since, None),
            Contact::Offline { probe_at, .. } => (probe_at, None),
            Contact::Online => return,
        };
        let request = self.setup.peer.timeout + self.reader.cost.overhead * 3;
        offer(Candidate {
            job,
            rank: operation.map_or(Rank::Background, |operation| operation.rank),
            due: operation.map_or(due, |operation| operation.due).max(self.blocked_until),
            interval: Duration::ZERO,
            last_began: due,
            round: request,
            request,
            eager: !self.contact.is_offline(),
        });
    }

    fn candidate(&self, job: &Job) -> Option<Candidate> {
        let (round, request) = match &job.work {
            Work::Poll(polling) | Work::Search(polling) | Work::OnDemandRead(polling) => {
                polling.cost
            }
            Work::Watch(watcher) if !watcher.is_resumed() => return None,
            Work::Watch(watcher) => (
                Duration::ZERO,
                watcher.request().map_or(Duration::ZERO, |next| self.reader.cost.of(&next)),
            ),
            Work::Send { .. } => Default::default(),
        };
        Some(Candidate {
            job: Some(job.id),
            rank: job.current_rank(),
            due: job.due?.max(self.blocked_until),
            interval: if job.operations.is_empty() { job.interval } else { Duration::ZERO },
            last_began: job.last_began,
            round,
            // Work that has not begun is of unknown size, and is taken to begin with a short read.
            request: request.max(self.reader.cost.response_time + self.reader.cost.overhead * 4),
            eager: matches!(job.work, Work::Watch(_)),
        })
    }
}
