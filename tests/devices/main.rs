//! The built-in profiles through the real binary. The registers are written out from the manuals,
//! and never come from the crate's own encoder.

#[path = "../support/mod.rs"]
mod support;

mod breaker_2h;
mod harmonic_meter;
mod kr_102;
mod ontek_grid;
mod reactive_compensator;

use std::time::Duration;

use serde_json::{Map, Value, json};
use support::{Device, Site, Wire, device};

/// A device that has only the addresses of its manual, and the profile to read it with.
struct Registers {
    profile: &'static str,
    device: Device,
}

impl Registers {
    fn of(profile: &'static str, device: Device) -> Self {
        Self { profile, device: Device { latency: Duration::ZERO, ..device } }
    }

    fn holding(mut self, first: u16, words: &[u16]) -> Self {
        self.device.set(first, words);
        self
    }

    fn coils(mut self, first: u16, bits: &[u16]) -> Self {
        self.device.set_coils(first, bits);
        self
    }

    fn inputs(mut self, first: u16, bits: &[u16]) -> Self {
        self.device.discrete.extend((first..).zip(bits.iter().copied()));
        self
    }

    /// Each point is expected as its value, as `{ "bad": why }`, or as `null` if it must not come.
    #[track_caller]
    fn read_as(self, expected: Value) {
        let wire = Wire::tcp([(1, self.device)]);
        let config = wire.bus("b") + &device("d", self.profile, 1) + "timeout = '10s'\n";
        let latest = Site::new(&config).once().latest("d");
        let reading = |name: &String| match latest.get(name) {
            Some(Ok(value)) => value.clone(),
            Some(Err(why)) => json!({ "bad": why }),
            None => Value::Null,
        };
        let names = expected.as_object().into_iter().flat_map(Map::keys);
        assert_eq!(names.map(|name| (name, reading(name))).collect::<Value>(), expected);

        let refused: Vec<_> = latest
            .iter()
            .filter(|(_, reading)| {
                reading
                    .as_ref()
                    .is_err_and(|why| why.contains("refused") || why.contains("no reply"))
            })
            .collect();
        assert!(refused.is_empty(), "addresses that the manual lacks: {refused:?}");
        assert!(wire.device(1, |device| device.write_requests().is_empty()));
    }
}
