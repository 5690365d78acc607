//! Makes up a model of device: its profile's text and its truth, feature by feature.

use fastrand::Rng;

use super::control::{Breaker, CLOSE, Control, OPEN};
use super::log::{BAD_COUNT, Layout, Log, RECORD_LEN};
use super::memory::{Address, Memory, Table};
use super::motion::{FITTED, IN_REACH, Motion};
use super::point::{Guard, Point, Shape};

const TIME: &str = "type = 'datetime', parts = ['year/month', 'day/hour', 'minute/second']";
const SLOT_STRIDE: u16 = 10;

#[derive(Default)]
pub struct Model {
    pub memory: Memory,
    pub points: Vec<Point>,
    pub motions: Vec<Motion>,
    pub controls: Vec<Control>,
    pub logs: Vec<Log>,
    /// The profile's top-level points, and the sections that follow them.
    rows: String,
    sections: String,
    next_address: u16,
    /// Unlisted addresses between one value and the next.
    spacing: u16,
}

impl Model {
    pub fn new(dice: &mut Rng) -> Self {
        // Every request to such a model is for one register, so all its replies look alike.
        let looks_alike = dice.u8(..3) == 0;
        let spacing = if looks_alike { 1000 } else { dice.choice([0, 0, 1, 200]).unwrap() };
        let mut model = Self { spacing, ..Self::default() };
        model.add_singles(dice);
        let of_single_registers: [fn(&mut Self, &mut Rng); 6] = [
            Self::add_settings,
            Self::add_ratio,
            Self::add_counter,
            Self::add_alarms,
            Self::add_breaker,
            Self::add_recipe,
        ];
        let others: [fn(&mut Self, &mut Rng); 5] = [
            Self::add_wide_values,
            Self::add_relay,
            Self::add_slots,
            Self::add_event_list,
            Self::add_trip_record,
        ];
        for add in of_single_registers.iter().chain(if looks_alike { &[] } else { &others[..] }) {
            if dice.bool() {
                add(&mut model, dice);
            }
        }
        model
    }

    pub fn profile(&self, device_keys: &str) -> String {
        let Self { rows, sections, .. } = self;
        let groups = "[group]\nslow = '3s'\nlog = 'demand'";
        format!(
            "name = 'made-up'\npoint = [\n{rows}]\n[device]\n{device_keys}\n{groups}\n{sections}"
        )
    }

    fn allocate(&mut self, table: Table, count: u16) -> Address {
        let address = Address { table, number: self.next_address };
        self.next_address += count + self.spacing;
        self.memory.set(address, &vec![0; count.into()]);
        address
    }

    fn point(&mut self, name: &str, address: Address, shape: Shape, more_keys: &str) {
        let keys = shape.profile_keys();
        self.rows += &format!("{{ name = '{name}', {address}, {keys}, {more_keys} }},\n");
        self.points.push(Point::new(name, address, shape));
    }

    fn setting(&mut self, name: &'static str, address: Address, shape: Shape, more_keys: &str) {
        self.point(name, address, shape, &format!("writable = true, {more_keys}"));
        self.controls.push(Control::Setting { name, address, shape });
    }

    fn write_only(&mut self, name: &str) -> Address {
        let address = self.allocate(Table::Holding, 1);
        self.rows +=
            &format!("{{ name = '{name}', {address}, write_only = true, range = [0, 255] }},\n");
        address
    }

    fn command(&mut self, name: &str, steps: &str) {
        self.sections += &format!("[[command]]\nname = '{name}'\nsteps = [{steps}]\n");
    }

    fn add_singles(&mut self, dice: &mut Rng) {
        for number in 1..=dice.u8(1..=4) {
            let first = self.allocate(Table::Holding, 1);
            let shape = if dice.bool() { Shape::Word } else { Shape::SignedTenths };
            self.point(&format!("single_{number}"), first, shape, "");
            self.motions.push(Motion::Words { first, count: 1 });
        }
    }

    fn add_wide_values(&mut self, dice: &mut Rng) {
        let table = if dice.bool() { Table::Holding } else { Table::Input };
        for (name, shape) in [("power", Shape::Long), ("demand", Shape::LongLowWordFirst)] {
            let first = self.allocate(table, 2);
            self.point(name, first, shape, if dice.bool() { "group = 'slow'" } else { "" });
            self.motions.push(Motion::Words { first, count: 2 });
        }
        let frequency = self.allocate(table, 2);
        self.point("frequency", frequency, Shape::Float, "");
        self.motions.push(Motion::Float(frequency));
        let limit = self.allocate(Table::Holding, 2);
        self.setting("power_limit", limit, Shape::Long, "range = [0, 1000000]");
    }

    fn add_settings(&mut self, dice: &mut Rng) {
        let setpoint = self.allocate(Table::Holding, 1);
        let group = if dice.bool() { "slow" } else { "live" };
        let keys = format!("range = [0, 9999], unit = 'A', group = '{group}'");
        self.setting("setpoint", setpoint, Shape::Word, &keys);
        let shared = self.allocate(Table::Holding, 1);
        self.memory.set(shared, &[dice.u16(..)]);
        self.setting("heater", shared, Shape::Bit(0), "");
        self.setting("fan", shared, Shape::Bit(9), "");
        self.setting("level", shared, Shape::Nibble, "range = [0, 15]");
    }

    fn add_relay(&mut self, _: &mut Rng) {
        let coil = self.allocate(Table::Coil, 1);
        self.setting("relay", coil, Shape::Coil, "");
    }

    fn add_ratio(&mut self, dice: &mut Rng) {
        let mut addresses = [self.allocate(Table::Holding, 1), self.allocate(Table::Holding, 1)];
        dice.shuffle(&mut addresses);
        let [ratio, first] = addresses;
        self.memory.set(ratio, &[dice.u16(1..10_000)]);
        self.setting("ratio", ratio, Shape::Word, "range = [1, 9999]");
        self.point("voltage", first, Shape::TimesRatio(ratio), "");
        self.motions.extend([Motion::Ratio(ratio), Motion::Words { first, count: 1 }]);
    }

    fn add_counter(&mut self, dice: &mut Rng) {
        let mut halves = [self.allocate(Table::Holding, 1), self.allocate(Table::Holding, 1)];
        dice.shuffle(&mut halves);
        let [low, high] = halves;
        self.memory.set(high, &[dice.u16(..30_000)]);
        self.point("energy", low, Shape::LowHalf { high }, "");
        self.point("energy_high", high, Shape::Word, "");
        self.motions.push(Motion::Counter { low, high });
    }

    fn add_alarms(&mut self, _: &mut Rng) {
        let address = self.allocate(Table::Holding, 1);
        for (name, bit) in [("overload_alarm", 0), ("earth_fault_alarm", 11)] {
            self.point(name, address, Shape::Bit(bit), "");
            self.motions.push(Motion::Bit { address, bit });
        }
    }

    fn add_breaker(&mut self, _: &mut Rng) {
        let state = self.allocate(Table::Holding, 1);
        self.memory.set(state, &[1]);
        for (bit, name) in (0..).zip(["key_remote", "selected", "closed"]) {
            self.point(name, state, Shape::Bit(bit), "");
        }
        self.motions.push(Motion::Bit { address: state, bit: 0 });
        let (select, operate) = (self.write_only("select"), self.write_only("operate"));
        for (name, word, done) in [("open", OPEN, "not closed"), ("close", CLOSE, "closed")] {
            let steps = format!(
                "{{ check = 'key_remote', reason = 'the key is at local' }},
                {{ write = 'select', value = {word} }},
                {{ wait = 'selected', within = '2s', reason = 'it is not selected' }},
                {{ write = 'operate', value = {word} }},
                {{ wait = '{done}', within = '3s', reason = 'it has not moved' }}"
            );
            self.command(name, &steps);
        }
        self.controls.push(Control::Breaker(Breaker { state, select, operate }));
    }

    fn add_recipe(&mut self, _: &mut Rng) {
        let (first, second) = (self.allocate(Table::Holding, 1), self.allocate(Table::Holding, 1));
        self.point("speed", first, Shape::Word, "writable = true, range = [0, 999]");
        self.point("pressure", second, Shape::Word, "writable = true, range = [0, 100]");
        self.command(
            "recipe",
            "{ write = 'speed', value = 50 }, { write = 'pressure', value = 500 }",
        );
        self.controls.push(Control::ForbiddenRecipe { first });
    }

    fn add_slots(&mut self, dice: &mut Rng) {
        let first = Address { table: Table::Holding, number: self.next_address };
        self.next_address += 2 * SLOT_STRIDE + self.spacing;
        let offset = dice.choice([1, 4]).unwrap();
        self.sections += &format!(
            "[[block]]\nname = 'slot'\naddress = {}\ncount = 2\nstride = {SLOT_STRIDE}
            present = 'fitted'\nvalid = 'in_reach'\ninvalid_reason = 'out of reach'
            point = [
                {{ name = 'fitted', address = 0, bit = 0 }},
                {{ name = 'in_reach', address = 0, bit = 1 }},
                {{ name = 'temperature', address = {offset} }},
                {{ name = 'smoke_alarm', address = {}, bit = 0 }},
                {{ name = 'reset', address = 8, writable = true, write_only = true, range = [1, 1] }},
            ]\n",
            first.number,
            offset + 1,
        );
        for number in 1..=2 {
            let state = first.plus((number - 1) * SLOT_STRIDE);
            let (value, reset) = (state.plus(offset), state.plus(8));
            self.memory.set(state, &[if dice.bool() { FITTED | IN_REACH } else { 0 }]);
            self.memory.set(value, &[0, 0]);
            self.memory.set(reset, &[0]);
            for (name, address, shape, bits) in [
                ("fitted", state, Shape::Bit(0), FITTED),
                ("in_reach", state, Shape::Bit(1), FITTED),
                ("temperature", value, Shape::Word, FITTED | IN_REACH),
                ("smoke_alarm", value.plus(1), Shape::Bit(0), FITTED | IN_REACH),
            ] {
                let mut point = Point::new(&format!("slot.{number}.{name}"), address, shape);
                point.guard = Some(Guard { state, bits });
                self.points.push(point);
            }
            self.motions.push(Motion::Slot { state, value, rests_until: 0 });
            self.controls.push(Control::SlotReset { number, address: reset });
        }
    }

    fn add_event_list(&mut self, dice: &mut Rng) {
        let (capacity, ratio) = (dice.u16(4..=20), dice.choice([1, 1, 40]).unwrap());
        let ratio_address = self.allocate(Table::Holding, 1);
        self.memory.set(ratio_address, &[ratio]);
        self.point("ct_ratio", ratio_address, Shape::Word, "");
        let count = self.allocate(Table::Holding, 1);
        let keys = format!("invalid = [{BAD_COUNT}], group = 'log'");
        self.point("event_count", count, Shape::Word, &keys);
        self.points.last_mut().unwrap().is_polled = false;
        let first_record = self.allocate(Table::Holding, capacity * RECORD_LEN);
        let formula = if ratio == 1 { "" } else { "formula = 'value * ct_ratio'" };
        self.sections += &format!(
            "[[block]]\nname = 'record'\naddress = {}\ncount = {capacity}\nstride = {RECORD_LEN}
            defaults = {{ group = 'log' }}
            point = [
                {{ name = 'current', address = 0, {formula} }},
                {{ name = 'cause', address = 1 }},
                {{ name = 'time', address = 2, {TIME} }},
            ]
            [[event]]\nname = 'soe'\nrecords = 'record'\ncount = 'event_count'\ntime = 'time'\n",
            first_record.number,
        );
        let layout = dice.choice([Layout::NewestFirst, Layout::OldestFirst, Layout::Ring]).unwrap();
        let log = self.log("soe", first_record, "event_count");
        self.logs.push(Log { count: Some(count), capacity: capacity.into(), layout, ratio, ..log });
    }

    fn add_trip_record(&mut self, _: &mut Rng) {
        let record = self.allocate(Table::Holding, RECORD_LEN);
        self.point("trip_current", record, Shape::Word, "");
        self.point("trip_cause_overload", record.plus(1), Shape::Bit(0), "");
        self.rows += &format!("{{ name = 'trip_time', {}, {TIME} }},\n", record.plus(2));
        self.sections += "[[event]]\nname = 'trip'\npoints = ['trip_current', 'trip_time']
            flags = ['trip_cause_*']\ntime = 'trip_time'\n";
        let log = self.log("trip", record, "trip_current");
        self.logs.push(log);
    }

    /// A log of one record, and a command that erases it. The point `shown_by` is then 0.
    fn log(&mut self, name: &'static str, first_record: Address, shown_by: &'static str) -> Log {
        let erase = self.write_only(&format!("erase_{name}"));
        let steps = format!(
            "{{ collect = '{name}' }}, {{ write = 'erase_{name}', value = 1 }},
            {{ wait = '{shown_by} == 0', within = '2s', reason = 'it is not empty' }}"
        );
        self.command(&format!("clear_{name}"), &steps);
        self.controls.push(Control::Erase { log: name, address: erase, shown_by });
        Log {
            name,
            first_record,
            count: None,
            erase,
            capacity: 1,
            layout: Layout::Ring,
            ratio: 1,
            events: Vec::new(),
            erased: 0,
            miscounts_until: 0,
        }
    }
}
