//! What travels on the broadcast channel, and what outputs may know of the gateway.

mod address;
mod alarm;
mod catalog;
mod channel;
mod fault;
mod health;
mod json;
mod object;
mod overlay;
mod record;
mod text;
mod update;
mod value;

pub(crate) use address::{Block, Span, Table, Unit};
pub(crate) use alarm::{
    Alarm, AlarmKey, Change, LastValue, Limit, PointLimit, Severity, with_unit,
};
pub(crate) use catalog::{About, Catalog, PointId, PointInfo};
#[cfg(test)]
pub(crate) use channel::CHANNEL_CAPACITY;
pub(crate) use channel::Channel;
pub(crate) use fault::{Exception, Fault};
pub(crate) use health::{
    Bus, BusHealth, Device, DeviceHealth, ErrorKind, OutputHealth, OutputKind, Outputs, Roster,
    Shared, devices_online,
};
pub(crate) use json::{write_json_text, write_time};
pub(crate) use object::JsonObject;
pub(crate) use overlay::Overlay;
pub(crate) use text::{brief, counted, printable, some_names};
pub use update::Update;
pub(crate) use update::{Body, JournalEntry, JournalKind, Reading, Seq, Values};
pub use value::{Number, Value};
