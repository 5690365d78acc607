//! The scheduler on simulated time, against register-level devices on a line that charges wire time.

mod event_faults;
mod events;
mod formulas;
mod late_replies;
mod line;
mod refusals;
mod request_rules;
mod schedule;
mod slots;
mod writes;

#[allow(dead_code)]
#[path = "../../../tests/support/device.rs"]
mod device;
#[allow(dead_code)]
#[path = "../../../tests/support/models.rs"]
mod models;

use device::Device;
use line::Line;

/// A `[[bus.device]]` named `u` and its unit.
fn unit(unit: u8, profile: &str, more: &str) -> String {
    format!("[[bus.device]]\nname = 'u{unit}'\nprofile = '{profile}'\nunit = {unit}\n{more}\n")
}

fn compensators(units: std::ops::RangeInclusive<u8>, more: &str) -> String {
    units.map(|number| unit(number, "reactive-compensator", more)).collect()
}
