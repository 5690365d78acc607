//! History on disk.

mod time;

pub(crate) use time::parse_time;
