//! A throttle for each cause, so that a lasting one does not hide a new one in the log.

use crate::throttle::Throttle;

/// Causes that are logged each in its own right. Any more share one throttle.
const MOST_CAUSES: usize = 16;

#[derive(Default)]
pub(super) struct Complaints {
    by_cause: Vec<(String, Throttle)>,
    others: Throttle,
}

impl Complaints {
    /// If the cause may be logged now: words for how often it has been held back.
    pub fn admit(&mut self, cause: &str) -> Option<String> {
        // A server may quote the line, and then the numbers differ each time.
        let (status, remark) = cause.split_once(':').unwrap_or((cause, ""));
        let cause = status.to_owned() + &remark.replace(|c: char| c.is_ascii_digit(), "");
        if self.by_cause.len() < MOST_CAUSES
            && self.by_cause.iter().all(|(known, _)| *known != cause)
        {
            self.by_cause.push((cause.clone(), Throttle::default()));
        }
        let own = self.by_cause.iter_mut().find(|(known, _)| *known == cause);
        Some(match own.map_or(&mut self.others, |(_, throttle)| throttle).admit()? {
            0 => String::new(),
            held_back => format!(" (and {held_back} more like it)"),
        })
    }
}
