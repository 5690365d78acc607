//! What a model can be asked, and how it answers.

use std::time::Duration;

use crate::document::{Node, Parsed, Section};
use crate::model::{Span, Table};

const STANDARD_FUNCTIONS: [u8; 8] = [1, 2, 3, 4, 5, 6, 15, 16];
const ALIGNMENTS: [(&str, u16); 5] = [("1", 1), ("2", 2), ("4", 4), ("8", 8), ("16", 16)];

#[derive(Clone, Debug)]
pub(crate) struct Limits {
    pub functions: Vec<u8>,
    pub max_read: u16,
    pub max_read_bits: u16,
    pub max_write: u16,
    /// A read of registers must have an even count.
    pub even_reads: bool,
    /// A read of registers must begin and end at a multiple of this.
    pub align_reads: u16,
    /// What the unit needs between the end of one request and the next.
    pub pause: Duration,
    /// What the planner counts on until it has measured the device.
    pub response_time: Duration,
    pub timeout: Option<Duration>,
    /// How long an acknowledged write may take to show, unless its point has a time of its own.
    pub confirm_within: Duration,
    pub silent_on_error: bool,
    /// Reads may cross addresses that the profile leaves out, to learn whether the unit allows it.
    pub try_gaps: bool,
    pub scatter: Option<Scatter>,
}

/// A vendor function that reads several runs of holding registers at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Scatter {
    pub function: u8,
    pub groups: u8,
    pub registers: u16,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            functions: STANDARD_FUNCTIONS.into(),
            max_read: 125,
            max_read_bits: 2000,
            max_write: 123,
            even_reads: false,
            align_reads: 1,
            pause: Duration::ZERO,
            response_time: Duration::from_millis(10),
            timeout: None,
            // A relay takes time to move, and a host to pass a setting on.
            confirm_within: Duration::from_secs(2),
            silent_on_error: false,
            try_gaps: false,
            scatter: None,
        }
    }
}

impl Limits {
    pub(super) const KEYS: &[&str] = &[
        "functions",
        "max_read",
        "max_read_bits",
        "max_write",
        "even_reads",
        "align_reads",
        "pause",
        "response_time",
        "timeout",
        "confirm_within",
        "silent_on_error",
        "try_gaps",
        "scattered_read",
        "identify",
    ];

    pub(super) fn read(device: &Section) -> Parsed<Self> {
        let usual = Self::default();
        let count = |key, most| Ok(device.optional(key, |n| n.integer(1..=most))?.unwrap_or(most));
        let limits = Self {
            functions: device
                .optional("functions", |n| n.each(function))?
                .unwrap_or(usual.functions),
            max_read: count("max_read", usual.max_read)?,
            max_read_bits: count("max_read_bits", usual.max_read_bits)?,
            max_write: count("max_write", usual.max_write)?,
            even_reads: device.flag("even_reads")?,
            align_reads: device.optional("align_reads", |n| n.keyword(&ALIGNMENTS))?.unwrap_or(1),
            // A write that waits much longer after its checks is dropped.
            pause: device.optional("pause", |n| n.duration_up_to(2))?.unwrap_or_default(),
            response_time: device
                .optional("response_time", Node::duration)?
                .unwrap_or(usual.response_time),
            timeout: device.optional("timeout", Self::read_timeout)?,
            confirm_within: Self::read_confirm_within(device)?.unwrap_or(usual.confirm_within),
            silent_on_error: device.flag("silent_on_error")?,
            try_gaps: device.flag("try_gaps")?,
            scatter: device.optional("scattered_read", Scatter::read)?,
        };
        if limits.silent_on_error && limits.try_gaps {
            let reason = "would cost a timeout for each gap on a device that is silent on errors";
            device.forbid(&["try_gaps"], reason)?;
        }
        if limits.read_step(Table::Holding) > 1 {
            device.forbid(&["scattered_read"], "cannot go with `even_reads` or `align_reads`")?;
        }
        Ok(limits)
    }

    pub fn read_timeout(node: &Node) -> Parsed<Duration> {
        Some(node.duration()?)
            .filter(|timeout| {
                (Duration::from_millis(1)..=Duration::from_secs(60)).contains(timeout)
            })
            .ok_or_else(|| node.mistake("a timeout lies between 1ms and 60s"))
    }

    /// The key reads the same in a profile and in the config.
    pub fn read_confirm_within(section: &Section) -> Parsed<Option<Duration>> {
        section.optional("confirm_within", |node| node.duration_up_to(60))
    }

    /// Whether one request can read the span. A mistake is shown at `node`.
    pub(super) fn check_read(&self, node: &Node, span: Span) -> Parsed<()> {
        let (function, largest) = (span.table.read_function(), self.largest_read(span.table));
        if !self.has(function) {
            return Err(node.mistake(format!(
                "reading {span} needs function {function:02X}, which `functions` lacks"
            )));
        }
        let span = self.aligned(span);
        if span.count > largest {
            return Err(node.mistake(format!(
                "{span} must be read at once, but the largest read is {largest}"
            )));
        }
        Ok(())
    }

    pub fn has(&self, function: u8) -> bool {
        self.functions.contains(&function)
    }

    pub fn largest_read(&self, table: Table) -> u16 {
        let largest = if table.holds_bits() { self.max_read_bits } else { self.max_read };
        largest - largest % self.read_step(table)
    }

    /// The count of every read is a multiple of this.
    pub fn read_step(&self, table: Table) -> u16 {
        if table.holds_bits() { 1 } else { self.align_reads.max(1 + u16::from(self.even_reads)) }
    }

    /// The span, widened to `align_reads`.
    pub fn aligned(&self, span: Span) -> Span {
        if span.table.holds_bits() {
            return span;
        }
        let start = span.start - span.start % self.align_reads;
        let count = span.end().next_multiple_of(self.align_reads.into()) - u32::from(start);
        Span::new(span.table, start, count.try_into().unwrap_or(u16::MAX))
    }
}

fn function(node: &Node) -> Parsed<u8> {
    let code = node.integer(1..=127)?;
    if STANDARD_FUNCTIONS.contains(&code) {
        return Ok(code);
    }
    Err(node.mistake(format!("function {code} is not one that can be listed here")).help(
        "use 0x01 to 0x06, 0x0F and 0x10 (in hex, as manuals print them); a scattered read has its own key",
    ))
}

impl Scatter {
    fn read(node: &Node) -> Parsed<Self> {
        let section = node.section(&["function", "groups", "registers"])?;
        let code = section.require("function")?;
        let function = code.integer(1..=127)?;
        // Anything else is a standard function, and could be a write.
        if !matches!(function, 0x41..=0x48 | 0x64..=0x6E) {
            return Err(code.mistake("a vendor's function is 0x41 to 0x48, or 0x64 to 0x6E"));
        }
        Ok(Self {
            function,
            groups: section.optional("groups", |n| n.integer(1..=80))?.unwrap_or(8),
            registers: section.optional("registers", |n| n.integer(1..=125))?.unwrap_or(125),
        })
    }
}
