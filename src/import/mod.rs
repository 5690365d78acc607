//! Makes profiles from what others have written down about a device.

pub(crate) mod list;
pub(crate) mod sunspec;
