//! A device changes only by an order, at most once, never after the verdict, and only in the bits
//! ordered. The verdict is true, and is on record once.

use serde_json::Value;

use super::values::Values;
use crate::control::Verdict;
use crate::simulation::device::{Device, Order, Write};
use crate::simulation::frame::{Sample, Version};
use crate::simulation::report::{Outstanding, Violation};
use crate::simulation::timeline::{Millis, Timeline};

/// By when an order's first write must leave, as docs/writing.md gives it.
const LIFE: Millis = 10_000;
const LIFE_WITH_COLLECT: Millis = 30_000;
/// A frame that is already on the wire cannot be called back, even by an `unknown`.
const ON_THE_WIRE: Millis = 100;
/// This long after a fault, it is no longer an excuse for giving up on a command.
const AFTERMATH: Millis = 15_000;

/// Each order has a user of its own, by which its record is known.
pub fn user_of(order: usize) -> String {
    format!("order-{order}")
}

#[derive(Default)]
pub struct Orders(Vec<Given>);

pub struct Given {
    pub order: Order,
    pub device: usize,
    pub at: Millis,
    pub caller_has_left: bool,
    version: Version,
    steps_sent: usize,
    steps_applied: usize,
    last_step_applied: Option<usize>,
    last_applied: Option<Version>,
    verdict: Option<Verdict>,
    /// Set by its verdict, or by the end of its process.
    no_change_from: Option<Millis>,
    recorded: Option<Verdict>,
}

impl Orders {
    pub fn get(&mut self, id: usize) -> &mut Given {
        &mut self.0[id]
    }

    fn open(&self, device: usize) -> impl Iterator<Item = &Given> {
        self.0.iter().filter(move |given| given.device == device && given.no_change_from.is_none())
    }

    pub fn is_under_orders(&self, device: usize) -> bool {
        self.open(device).next().is_some()
    }

    /// Only one order at a time is open for a register, so that each write has one possible cause.
    pub fn give(&mut self, order: Order, device: Sample, at: Millis) -> Option<usize> {
        let Sample { device, version } = device;
        if self.open(device).any(|open| open.order.steps[0].address == order.steps[0].address) {
            return None;
        }
        self.0.push(Given {
            order,
            device,
            at,
            caller_has_left: false,
            version,
            steps_sent: 0,
            steps_applied: 0,
            last_step_applied: None,
            last_applied: None,
            verdict: None,
            no_change_from: None,
            recorded: None,
        });
        Some(self.0.len() - 1)
    }

    /// The gateway hands a write to the kernel. Returns the order that it belongs to.
    pub fn note_sent(
        &mut self,
        index: usize,
        device: &Device,
        write: &Write,
        time: &mut Timeline,
    ) -> Option<usize> {
        let step_of = |given: &Given| {
            let mut steps = given.order.steps.iter();
            steps.position(|step| given.device == index && step.address == write.address)
        };
        let what = format!("{:04X?} to {} of {}", write.words, write.address.number, device.name);
        let Some(id) = self.0.iter().rposition(|given| step_of(given).is_some()) else {
            time.violation(Violation::UnaskedWrite, format!("no order asks for {what}"));
            return None;
        };
        let given = &mut self.0[id];
        let number = step_of(given).unwrap();
        let step = &given.order.steps[number];
        let ordered_bits: Vec<_> = write.words.iter().map(|word| word & step.mask).collect();
        let objection = if ordered_bits != step.words {
            Some("it asks for another value")
        } else if number > given.steps_sent {
            Some("a step is skipped")
        } else if number == 0 {
            given.objection_to_beginning(device, time.now)
        } else {
            None
        };
        if let Some(objection) = objection {
            time.violation(
                Violation::UnaskedWrite,
                format!("order {id} sends {what}, but {objection}"),
            );
        }
        if number < given.steps_sent {
            time.violation(Violation::RepeatedWrite, format!("order {id} sends {what} again"));
        }
        given.steps_sent = number + 1;
        Some(id)
    }

    /// The write reaches its device.
    pub fn apply(&mut self, id: usize, device: &mut Device, write: &Write, time: &mut Timeline) {
        let given = &mut self.0[id];
        if given.no_change_from.is_some_and(|end| time.now >= end) {
            let words = format!("order {id} changes {} after {:?}", device.name, given.verdict);
            time.violation(Violation::WriteAfterVerdict, words);
        }
        let number =
            given.order.steps.iter().position(|step| step.address == write.address).unwrap();
        let step = &given.order.steps[number];
        let (old, new) = (device.model.memory.get(write.address), write.words[0]);
        if (old ^ new) & !step.mask != 0 {
            let words = format!("order {id} turns {old:#06X} into {new:#06X} in {}", device.name);
            time.violation(Violation::OtherBitsChanged, words);
        }
        device.apply(write, given.at);
        // The network may have copied it. That the gateway sends it only once is checked as it leaves.
        if given.last_step_applied.replace(number) != Some(number) {
            given.steps_applied += 1;
        }
        given.last_applied = Some(device.version);
    }

    /// The caller is told, or a record is published: whichever comes first ends the order.
    pub fn note_verdict(
        &mut self,
        id: usize,
        verdict: Verdict,
        device: &Device,
        values: &mut Values,
        time: &mut Timeline,
    ) {
        let given = &mut self.0[id];
        if given.verdict.is_some() {
            return;
        }
        let what = format!("order {id}, {} of {}, is {verdict:?}", given.order.target, device.name);
        time.note(format_args!("{what}"));
        given.verdict = Some(verdict);
        if let Some(objection) = given.objection_to(verdict, device) {
            time.violation(Violation::WrongVerdict, format!("{what}, but {objection}"));
        }
        let is_half_done = (1..given.order.steps.len()).contains(&given.steps_sent);
        let has_excuse = given.no_change_from.is_some()
            || time.last_fault.is_some_and(|fault| fault + AFTERMATH > given.at);
        if is_half_done && !has_excuse {
            time.violation(Violation::CommandLeftHalfDone, format!("{what}, with no fault"));
        }
        let allowance = if verdict == Verdict::Unknown { ON_THE_WIRE } else { 0 };
        given.no_change_from.get_or_insert(time.now + allowance);
        if let (Verdict::Confirmed, Some(version)) = (verdict, given.last_applied) {
            time.report.counts.confirmed_orders += 1;
            values.note_confirmed(Sample { device: given.device, version });
        }
    }

    pub fn note_record(
        &mut self,
        record: &Value,
        device: &Device,
        values: &mut Values,
        time: &mut Timeline,
    ) {
        let id = (0..self.0.len()).rfind(|&id| record["user"] == user_of(id)).unwrap();
        let verdict: Verdict = serde_json::from_value(record["outcome"].clone()).unwrap();
        self.note_verdict(id, verdict, device, values, time);
        let first = *self.0[id].recorded.get_or_insert(verdict);
        if verdict != first {
            let words = format!("order {id} is on record as {first:?} and as {verdict:?}");
            time.violation(Violation::NotOneWriteRecord, words);
        }
    }

    pub fn note_end_of_process(&mut self, now: Millis) {
        for given in &mut self.0 {
            given.no_change_from.get_or_insert(now + ON_THE_WIRE);
        }
    }

    pub fn outstanding(&self) -> Vec<Outstanding> {
        let mut outstanding = Vec::new();
        for (id, given) in self.0.iter().enumerate() {
            if given.steps_sent > 0 && given.recorded.is_none() {
                let words = format!("order {id} has written, and has no record");
                outstanding.push(Outstanding { kind: Violation::NotOneWriteRecord, words });
            }
        }
        outstanding
    }
}

impl Given {
    fn has_held(&self, point: &str, value: f64, device: &Device) -> bool {
        device.point(point).unwrap().was_true_since(value, self.version)
    }

    fn objection_to_beginning(&self, device: &Device, now: Millis) -> Option<&'static str> {
        let life = if self.order.erases_log { LIFE_WITH_COLLECT } else { LIFE };
        if self.caller_has_left {
            Some("its caller has left")
        } else if now > self.at + life {
            Some("it has expired")
        } else if self.order.requires.as_ref().is_some_and(|bit| !self.has_held(bit, 1.0, device)) {
            Some("its precondition has not held")
        } else {
            None
        }
    }

    fn objection_to(&self, verdict: Verdict, device: &Device) -> Option<&'static str> {
        let is_all_applied = self.steps_applied == self.order.steps.len();
        let goal = self.order.goal.as_ref();
        let has_met_goal =
            goal.map_or(is_all_applied, |goal| self.has_held(&goal.point, goal.value, device));
        let shows_goal =
            goal.is_some_and(|goal| device.point(&goal.point).unwrap().truth() == Some(goal.value));
        match verdict {
            Verdict::Refused if self.steps_applied > 0 => Some("the device has changed"),
            Verdict::Confirmed if !has_met_goal => Some("the device has not done it"),
            Verdict::Failed if self.order.value.is_some() && is_all_applied && shows_goal => {
                Some("the device shows it")
            }
            _ => None,
        }
    }
}
