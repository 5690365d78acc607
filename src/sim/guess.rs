//! A plausible size for a quantity, from its unit and its name.

use super::name::Name;

const VOLTS: f64 = 230.0;
const POWER_FACTOR: f64 = 0.95;
/// Currents and powers swing alike, so that they agree with each other.
const LOAD_SWING: f64 = 0.1;
const HOURS_COUNTED: f64 = 24.0 * 30.0;

/// The load that the points of one block describe.
#[derive(Clone, Copy, Default)]
pub(super) struct Circuit {
    pub amperes: Option<f64>,
    pub three_phase: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Guess {
    /// `swing` is a fraction of the level.
    Level {
        level: f64,
        swing: f64,
    },
    Counter {
        start: f64,
        per_hour: f64,
    },
}

pub(super) fn guess(name: Name, unit: &str, circuit: Circuit) -> Option<Guess> {
    let (multiple, unit) = split_prefix(unit);
    let amperes = circuit.amperes.unwrap_or(100.0);
    let is_total = circuit.three_phase && name.phases().next().is_none();
    let apparent = VOLTS * amperes * if is_total { 3.0 } else { 1.0 };
    let (active, reactive) = (apparent * POWER_FACTOR, apparent * POWER_FACTOR.acos().sin());
    let is_residue = name.has(&["neutral", "earth", "zero", "vector"])
        || name.leaf.contains("negative_sequence");
    let counter = |power: f64| {
        let share = if name.has(&["export", "capacitive"]) { 0.02 } else { 1.0 };
        let per_hour = share * power / multiple;
        Some(Guess::Counter { start: per_hour * HOURS_COUNTED, per_hour })
    };
    let (level, swing) = match unit {
        "V" if is_residue => (1.2, 0.2),
        "V" if name.phases().count() == 2 || name.has(&["line"]) => (VOLTS * 3f64.sqrt(), 0.008),
        "V" => (VOLTS, 0.008),
        "A" if is_residue => (0.02 * amperes, LOAD_SWING),
        "A" => (amperes, LOAD_SWING),
        "mA" => (12.0, LOAD_SWING),
        "W" => (active, LOAD_SWING),
        "var" => (reactive, LOAD_SWING),
        "VA" => (apparent, LOAD_SWING),
        "Wh" => return counter(active),
        "varh" => return counter(reactive),
        "VAh" => return counter(apparent),
        "Hz" => (50.0, 0.001),
        "°C" => (24.0, 0.03),
        "%" => percentage(name),
        "" if name.leaf.contains("power_factor") => (POWER_FACTOR, 0.01),
        _ => return None,
    };
    let extreme = match () {
        () if name.has(&["demand"]) => 1.3,
        () if name.has(&["max"]) => 1.05,
        () if name.has(&["min"]) => 0.95,
        () => 1.0,
    };
    Some(Guess::Level { level: level * extreme / multiple, swing })
}

fn split_prefix(unit: &str) -> (f64, &str) {
    match unit.split_at_checked(1) {
        Some(("k", rest)) => (1e3, rest),
        Some(("M", rest)) => (1e6, rest),
        _ => (1.0, unit),
    }
}

fn percentage(name: Name) -> (f64, f64) {
    // Odd harmonics fall as 1/n, and the total distortions are what such a spectrum adds up to.
    let strength = if name.has(&["current"]) { 24.0 } else { 6.0 };
    match name.number {
        Some(order) if name.has(&["harmonic"]) => {
            let share = if order % 2 == 1 { 1.0 } else { 0.1 };
            (strength * share / f64::from(order.max(1)), LOAD_SWING)
        }
        _ if name.has(&["even"]) => (strength * 0.06, LOAD_SWING),
        _ if name.has(&["thd", "distortion"]) => (strength * 0.47, LOAD_SWING),
        _ if name.has(&["unbalance"]) => (1.5, 0.3),
        _ if name.has(&["charge", "health"]) => (96.0, 0.005),
        _ if name.has(&["humidity"]) => (45.0, 0.05),
        _ => (40.0, LOAD_SWING),
    }
}
