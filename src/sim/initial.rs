//! Fits a new device's slots, and gives each point its first value and its motion.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

use super::commands::satisfy;
use super::guess::{Circuit, Guess, guess};
use super::memory::Memory;
use super::motion::{Motion, MovingPoint, MovingPoints, hours_before, set_time};
use super::name::Name;
use crate::model::{PointId, Unit, Value};
use crate::profile::{EventSource, Kind, Pace, Profile, ScopeId};

/// Of a slot with more points than this, one is fitted. Of others, two are.
const LARGE_SLOT: usize = 100;
/// Words in the names of numbers that do not move by themselves.
const STILL: &[&str] =
    &["rated", "capacity", "count", "number", "code", "word", "version", "wear", "demand", "limit"];

pub(super) fn set_initial_values(memory: &mut Memory, unit: Unit, now: DateTime) -> MovingPoints {
    let profile = memory.profile.clone();
    let mut initializer = Initializer {
        circuits: circuits(&profile),
        done: vec![false; profile.points.len()],
        open_factors: open_factors(&profile),
        moving: Vec::new(),
        profile: &profile,
        memory,
        unit,
        now,
    };
    initializer.fit_slots();
    profile.ids().for_each(|id| initializer.point(id));
    for event in &profile.events {
        if let EventSource::Latest { flags } = &event.source
            && let Some(&cause) = flags.iter().find(|&&id| !profile.catalog[id].about.alarm)
        {
            initializer.memory.set(cause, &Value::Bool(true));
        }
    }
    MovingPoints::new(initializer.moving)
}

/// A block's load follows from the first current in it that has a `typical` value.
fn circuits(profile: &Profile) -> HashMap<&str, Circuit> {
    let mut circuits: HashMap<_, Circuit> = HashMap::new();
    for (id, info) in profile.catalog.iter().filter(|(_, info)| !info.about.unit.is_empty()) {
        let name = Name::new(&info.name);
        let circuit = circuits.entry(name.block).or_default();
        circuit.three_phase |= name.phases().next().is_some();
        if info.about.unit == "A" && is_measured(profile, id) {
            let typical = profile.point(id).row.typical.as_ref().and_then(Value::as_f64);
            circuit.amperes = circuit.amperes.or(typical.filter(|&amperes| amperes > 0.0));
        }
    }
    circuits
}

fn open_factors(profile: &Profile) -> HashSet<PointId> {
    let factors = profile.points.iter().filter_map(|point| point.formula()?.scale_factor());
    factors.filter(|&id| profile.point(id).row.typical.is_none()).collect()
}

/// Not a setting, a count or part of a record.
fn is_measured(profile: &Profile, id: PointId) -> bool {
    let point = profile.point(id);
    let is_recorded = |span| profile.events.iter().any(|event| event.record.overlaps(span));
    !point.row.write.writable
        && profile.catalog[id].about.group != "settings"
        && !Name::new(profile.name_of(id)).has(STILL)
        && !point.span.is_some_and(is_recorded)
}

struct Initializer<'a> {
    profile: &'a Profile,
    memory: &'a mut Memory,
    unit: Unit,
    now: DateTime,
    circuits: HashMap<&'a str, Circuit>,
    done: Vec<bool>,
    /// Scale factors that the first of their values has yet to choose.
    open_factors: HashSet<PointId>,
    moving: Vec<MovingPoint>,
}

impl Initializer<'_> {
    fn fit_slots(&mut self) {
        let profile = self.profile;
        let mut sizes = vec![0; profile.scopes.len()];
        for scope in profile.points.iter().flat_map(|point| profile.scopes_around(point.scope)) {
            sizes[scope.index()] += 1;
        }
        for (id, scope) in (0..).map(ScopeId).zip(profile.scopes.iter()) {
            if scope.parent.is_some_and(|parent| !self.memory.fitted[parent.index()]) {
                continue;
            }
            self.memory.fitted[id.index()] = true;
            if let Some(present) = &scope.present {
                present.inputs().for_each(|input| self.point(input));
                // Where a count outside the slot decides, the count's own value stands.
                if present.inputs().all(|input| profile.point(input).scope == Some(id)) {
                    let slots = if sizes[id.index()] > LARGE_SLOT { 1 } else { 2 };
                    let wanted = Name::new(&scope.name).number.is_none_or(|slot| slot <= slots);
                    satisfy(self.memory, present, wanted);
                }
                self.memory.fitted[id.index()] = self.memory.holds(present);
            }
            if let Some((valid, _)) =
                scope.valid.as_ref().filter(|_| self.memory.fitted[id.index()])
            {
                valid.inputs().for_each(|input| self.point(input));
                satisfy(self.memory, valid, true);
            }
        }
    }

    fn point(&mut self, id: PointId) {
        let point = self.profile.point(id);
        if !self.memory.is_fitted(id)
            || std::mem::replace(&mut self.done[id.index()], true)
            || self.open_factors.contains(&id)
        {
            return;
        }
        point
            .formula()
            .iter()
            .flat_map(|formula| formula.inputs())
            .for_each(|input| self.point(input));
        let Some(span) = point.span.filter(|_| !point.row.write_only) else { return };
        if let Some(mut motion) = self.first_value(id) {
            motion.show(self.memory, id, Duration::ZERO);
            self.moving.push(MovingPoint { id, span, motion });
        }
    }

    fn first_value(&mut self, id: PointId) -> Option<Motion> {
        let (row, name) = (&self.profile.point(id).row, Name::new(self.profile.name_of(id)));
        let codec = &row.codec;
        let is_number = matches!(codec.kind, Kind::Integer(_) | Kind::Float);
        let is_choice = codec.is_enumeration || !row.write.ranges.is_empty();
        let value = match (&row.typical, &codec.kind) {
            _ if is_number && codec.array.is_some() => {
                let peak = if codec.width < 16 { 50.0 } else { 1500.0 } * codec.scale.as_f64();
                let typical = row.typical.as_ref().and_then(Value::as_f64);
                return Some(Motion::Sine { amplitude: typical.unwrap_or(peak) });
            }
            (None, _) if name.leaf == "unit_address" => Value::exact(self.unit.0),
            (None | Some(Value::Number(_)), _) if is_number && !is_choice => {
                return self.number(id);
            }
            (Some(typical), _) => typical.clone(),
            (None, Kind::Bool { .. }) => return self.bit(id),
            (None, Kind::Time(_)) => return self.time(id, self.now),
            (None, Kind::Epoch(epoch)) => {
                let moment =
                    TimeZone::system().to_timestamp(self.now).ok().filter(|_| epoch.is_utc);
                return self
                    .time(id, moment.map_or(self.now, |moment| Offset::UTC.to_datetime(moment)));
            }
            (None, Kind::Text) if codec.text.is_binary() => {
                self.memory
                    .set_words(id, (0..codec.count()).map(|word| 0x02A0 + word as u16).collect());
                return None;
            }
            (None, Kind::Text) => {
                (1..=9)
                    .rev()
                    .any(|length| self.memory.set(id, &Value::text(&"SIMULATED"[..length])));
                return None;
            }
            (None, Kind::Ipv4) => Value::text("192.0.2.1"),
            (None, Kind::Integer(_) | Kind::Float) => {
                match row.write.ranges.first() {
                    Some(range) => {
                        let steps = (range.end() - range.start()) / 2 / row.write.step.unwrap_or(1);
                        let middle = range.start() + steps * row.write.step.unwrap_or(1);
                        self.memory.set_words(id, codec.encode_integer(middle)?);
                    }
                    None => drop(self.memory.set(id, codec.names().next()?)),
                }
                return None;
            }
        };
        let patch = self.profile.encode(id, &value, self.memory).ok()?;
        self.memory.set_words(id, patch.words);
        None
    }

    fn bit(&mut self, id: PointId) -> Option<Motion> {
        let (info, name) = (&self.profile.catalog[id], Name::new(self.profile.name_of(id)));
        let is_passing = |point: &MovingPoint| matches!(point.motion, Motion::PassingAlarm);
        if name.leaf.ends_with("high_temperature_alarm") && !self.moving.iter().any(is_passing) {
            return Some(Motion::PassingAlarm);
        }
        let on = !info.about.alarm && matches!(name.number, Some(1 | 2));
        self.memory.set(id, &Value::Bool(on));
        None
    }

    fn time(&mut self, id: PointId, now: DateTime) -> Option<Motion> {
        let name = Name::new(self.profile.name_of(id));
        if name.has(&["clock"]) {
            return Some(Motion::Clock { at_start: now });
        }
        // Repeats are spread over the day, as the periods of a tariff are.
        let time = match name.slots().last().map(|slot| slot.saturating_sub(1) % 12) {
            Some(slot) => hours_before(now.start_of_day(), 24 - 2 * slot),
            None => hours_before(now, 31),
        };
        set_time(self.memory, id, time);
        None
    }

    fn number(&mut self, id: PointId) -> Option<Motion> {
        let (point, info) = (self.profile.point(id), &self.profile.catalog[id]);
        let name = Name::new(&info.name);
        let typical = point.row.typical.as_ref().and_then(Value::as_f64);
        let circuit = self.circuits.get(name.block).copied().unwrap_or_default();
        let guessed = guess(name, &info.about.unit, circuit);
        // A bare number that a formula uses is likely a ratio or an exponent.
        let is_factor = point.is_input && guessed.is_none() && info.about.unit.is_empty();
        let moves = is_measured(self.profile, id) && !is_factor;
        let unknown = if moves { 200.0 } else { 1.0 } * point.row.codec.scale.as_f64();
        let guessed = guessed.unwrap_or(Guess::Level { level: unknown, swing: 0.02 });
        let (Guess::Level { level: size, .. } | Guess::Counter { start: size, .. }) = guessed;
        self.choose_scale_factor(id, typical.unwrap_or(size));
        // A formula is taken to be a straight line, which two values fix. Rounding must not bend it.
        let far = if point.row.decimals.is_some() { 1_000_000 } else { 1 };
        let at = |own: u32| {
            self.profile.finish(id, Some(Ok(Value::exact(own))), self.memory).ok()?.as_f64()
        };
        let (zero, gain) = match (at(0), at(far)) {
            (Some(zero), Some(one)) if one != zero => (zero, (one - zero) / f64::from(far)),
            _ => (0.0, 1.0),
        };
        match guessed {
            Guess::Level { level, swing } => {
                let level = self.fitting(id, (typical.unwrap_or(level) - zero) / gain)?;
                let slots: f64 = name.slots().map(f64::from).sum();
                let phase = 1.7 * slots + 0.3 * name.phases().next().unwrap_or(0) as f64;
                moves.then_some(Motion::Wander { level, swing, phase })
            }
            Guess::Counter { start, per_hour } => {
                let at_start = self.fitting(id, (typical.unwrap_or(start) - zero) / gain)?;
                let pace = self.profile.groups[point.row.group.0].pace;
                let is_history = matches!(pace, Pace::Every(every) if every.as_secs() >= 60);
                let per_second = per_hour / 3600.0 / gain;
                (!is_history).then_some(Motion::Count { at_start, per_second })
            }
        }
    }

    /// The finest power of ten that leaves room for the other values which share it.
    fn choose_scale_factor(&mut self, id: PointId, size: f64) {
        let point = self.profile.point(id);
        let factor = point.formula().and_then(|formula| formula.scale_factor());
        let Some(factor) = factor.filter(|factor| self.open_factors.remove(factor)) else { return };
        let codec = &point.row.codec;
        let room = 2f64.powi(i32::from(codec.width) - 3) * codec.scale.as_f64().abs();
        let power = (-3..10).find(|&power| size.abs() < room * 10f64.powi(power));
        self.memory.set(factor, &Value::exact(power.unwrap_or(0)));
    }

    /// Sets the number, or a tenth of it and so on if its registers are too small.
    fn fitting(&mut self, id: PointId, number: f64) -> Option<f64> {
        let mut tenths = (0..12).map(|power| number / 10f64.powi(power));
        tenths.find(|&number| self.memory.set_near(id, number))
    }
}
