//! The lines in flight. They are decided in any order, and the queue is told in its own.

use std::cell::OnceCell;
use std::ops::Range;

use super::shape::Shape;
use crate::clock::BootTime;
use crate::output::queue::{Queue, clock_mark};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Open,
    Written,
    SetAside,
    Lost,
    /// It stays at the head of the queue until the clock is set.
    Held,
}

/// A line's place in its batch.
pub(super) type Index = usize;

#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    lines: Vec<Line>,
    /// How many lines the queue has been told of.
    settled: usize,
}

struct Line {
    bytes: Range<usize>,
    is_retry: bool,
    mark: Option<BootTime>,
    /// Worked out only while lines are being refused.
    shape: OnceCell<Shape>,
    fate: Fate,
}

impl Batch {
    /// Takes lines until it has `size` bytes or more.
    pub fn refill(&mut self, queue: &mut Queue, size: usize) {
        self.bytes.clear();
        self.lines.clear();
        self.settled = 0;
        while self.bytes.len() < size
            && let Some(outgoing) = queue.next_to_send()
        {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(outgoing.message.payload);
            self.lines.push(Line {
                bytes: start..self.bytes.len(),
                is_retry: outgoing.is_retry,
                mark: clock_mark(outgoing.message.payload),
                shape: OnceCell::new(),
                fate: Fate::Open,
            });
        }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_settled(&self) -> bool {
        self.settled == self.lines.len()
    }

    pub fn open_lines(&self) -> Vec<Index> {
        (self.settled..self.lines.len()).filter(|&line| self.is_open(line)).collect()
    }

    pub fn is_open(&self, line: Index) -> bool {
        self.lines[line].fate == Fate::Open
    }

    pub fn has_no_refusal(&self) -> bool {
        self.lines.iter().all(|line| matches!(line.fate, Fate::Open | Fate::Written))
    }

    pub fn is_retry(&self, line: Index) -> bool {
        self.lines[line].is_retry
    }

    pub fn has_marks(&self) -> bool {
        self.lines.iter().any(|line| line.mark.is_some())
    }

    /// The clock has been set since it was filled, so the queue would now give it other times.
    pub fn can_be_corrected(&self) -> bool {
        self.lines.iter().any(|line| line.mark.and_then(BootTime::corrected).is_some())
    }

    /// Whether its time is that of a clock that was not set.
    pub fn is_marked(&self, line: Index) -> bool {
        self.lines[line].mark.is_some()
    }

    pub fn text(&self, line: Index) -> &[u8] {
        &self.bytes[self.lines[line].bytes.clone()]
    }

    pub fn body(&self, lines: &[Index]) -> Vec<u8> {
        lines.iter().map(|&line| self.text(line)).collect::<Vec<_>>().concat()
    }

    pub fn shape(&self, line: Index) -> Shape {
        *self.lines[line].shape.get_or_init(|| Shape::of(self.text(line)))
    }

    pub fn nanoseconds(&self, line: Index) -> Option<i64> {
        let time = self.text(line).trim_ascii_end().rsplit(|byte| *byte == b' ').next()?;
        str::from_utf8(time).ok()?.parse().ok()
    }

    /// Decides those of the lines that are open, and returns how many they are.
    pub fn decide(&mut self, lines: &[Index], fate: Fate) -> usize {
        let mut decided = 0;
        for &line in lines {
            if self.is_open(line) {
                self.lines[line].fate = fate;
                decided += 1;
            }
        }
        decided
    }

    /// Holds the first of these lines whose time will yet be corrected, and so all that follow it.
    pub fn hold_for_clock(&mut self, lines: &[Index]) {
        let awaits_clock =
            |&line: &Index| self.lines[line].mark.is_some_and(BootTime::is_of_this_boot);
        if let Some(first) = lines.iter().copied().find(awaits_clock) {
            self.decide(&Vec::from_iter(first..self.lines.len()), Fate::Held);
        }
    }

    /// Tells the queue of each line up to the first that is open or held.
    pub fn settle(&mut self, queue: &mut Queue) {
        for line in &self.lines[self.settled..] {
            match line.fate {
                Fate::Open | Fate::Held => return,
                Fate::Written => queue.acknowledge(),
                Fate::SetAside => queue.set_aside(),
                Fate::Lost => queue.reject(),
            }
            self.settled += 1;
        }
    }
}
