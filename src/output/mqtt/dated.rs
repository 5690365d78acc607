//! The time of a record that this output composes itself.

use jiff::Timestamp;

use crate::clock::{self, BootTime};
use crate::model::write_time;

pub(super) struct Dated {
    pub text: String,
    /// While the clock is unset.
    pub mark: Option<BootTime>,
}

impl Dated {
    pub fn new(time: Timestamp) -> Self {
        let (time, mut text) = (clock::corrected(time), Vec::new());
        write_time(&mut text, time);
        Self { text: String::from_utf8_lossy(&text).into_owned(), mark: BootTime::of(time) }
    }

    pub fn finish(&self, record: String) -> String {
        match self.mark {
            Some(mark) => mark.mark(&record),
            None => record,
        }
    }
}
