//! How long the store's jobs take.

use super::timeline::{Millis, Timeline};

pub struct Disk {
    /// Of each job.
    stall_rate: f64,
    /// It has done one job after another, with no pause, since then.
    busy_since: Millis,
    /// `None` while it does a job.
    last_job_ended: Option<Millis>,
}

impl Disk {
    pub fn new(time: &mut Timeline) -> Self {
        let stall_rate = time.dice.choice([0.0, 0.0, 0.02, 0.1]).unwrap();
        Self { stall_rate, busy_since: 0, last_job_ended: Some(0) }
    }

    /// Returns how long the job will take.
    pub fn begin_job(&mut self, time: &mut Timeline) -> Millis {
        self.busy_since = self.busy_since(time.now).unwrap_or(time.now);
        self.last_job_ended = None;
        let stalls = time.fault(self.stall_rate, "the disk stalls");
        time.dice.u64(if stalls { 500..6000 } else { 1..20 })
    }

    pub fn end_job(&mut self, now: Millis) {
        self.last_job_ended = Some(now);
    }

    /// `None` if it has caught up.
    pub fn busy_since(&self, now: Millis) -> Option<Millis> {
        self.last_job_ended.is_none_or(|ended| ended == now).then_some(self.busy_since)
    }
}
