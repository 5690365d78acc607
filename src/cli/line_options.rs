//! The options that give a link's framing and the settings of its line.

use crate::control::Trouble;
use crate::link::{Framing, FramingKind, Line, Parity};
use crate::protocol::Quirk;

#[derive(clap::Args)]
#[group(conflicts_with = "bus")]
pub(super) struct LineOptions {
    /// How frames are written. `scan` tries several, as in rtu,ascii [default: tcp with --tcp and --udp, else rtu]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub framing: Vec<FramingKind>,
    /// The baud rate. `scan` tries several, as in 9600,19200 [default: 9600]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u32).range(50..=4_000_000))]
    pub baud: Vec<u32>,
    /// The data bits, of which ASCII may have 7. `scan` tries both, given 7,8 [default: 8]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u8).range(7..=8))]
    pub data_bits: Vec<u8>,
    /// The parity. `scan` tries several, as in none,even [default: none]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub parity: Vec<Parity>,
    /// The stop bits [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=2))]
    pub stop_bits: Option<u8>,
    /// The fields of the Modbus TCP header that the device gets wrong, as in transaction_id,length
    #[arg(long, value_delimiter = ',', value_name = "FIELD")]
    pub quirks: Vec<Quirk>,
}

impl LineOptions {
    /// Every combination, and at least one. Modbus TCP is the default where it is allowed.
    pub fn framings(&self, allows_tcp: bool) -> Result<Vec<Framing>, Trouble> {
        let mistake = |words| Err(Trouble::Mistake(format!("error: {words}")));
        let kinds =
            given_or(&self.framing, if allows_tcp { FramingKind::Tcp } else { FramingKind::Rtu });
        if kinds.contains(&FramingKind::Tcp) && !allows_tcp {
            return mistake("--framing tcp needs --tcp or --udp");
        }
        if kinds == [FramingKind::Tcp] && self.describe_a_line() {
            return mistake(
                "Modbus TCP has no baud rate, data bits, parity or stop bits; for a serial server, add --framing rtu or --framing ascii",
            );
        }
        if self.data_bits.contains(&7) && !kinds.contains(&FramingKind::Ascii) {
            return mistake("Modbus RTU always has 8 data bits; for 7, add --framing ascii");
        }
        if !self.quirks.is_empty() && !kinds.contains(&FramingKind::Tcp) {
            return mistake("--quirks applies only to the header of Modbus TCP");
        }
        let mut framings = Vec::new();
        for kind in kinds {
            match kind {
                FramingKind::Rtu => framings.extend(self.lines(8).into_iter().map(Framing::Rtu)),
                FramingKind::Ascii => {
                    for data_bits in given_or(&self.data_bits, Line::default().data_bits) {
                        framings.extend(self.lines(data_bits).into_iter().map(Framing::Ascii));
                    }
                }
                FramingKind::Tcp => {
                    framings.push(Framing::Mbap(self.quirks.iter().copied().collect()))
                }
            }
        }
        Ok(framings)
    }

    fn describe_a_line(&self) -> bool {
        !(self.baud.is_empty()
            && self.data_bits.is_empty()
            && self.parity.is_empty()
            && self.stop_bits.is_none())
    }

    fn lines(&self, data_bits: u8) -> Vec<Line> {
        let usual = Line::default();
        let stop_bits = self.stop_bits.unwrap_or(usual.stop_bits);
        let mut lines = Vec::new();
        for baud in given_or(&self.baud, usual.baud) {
            for parity in given_or(&self.parity, usual.parity) {
                lines.push(Line { baud, data_bits, parity, stop_bits });
            }
        }
        lines
    }
}

fn given_or<T: Clone>(given: &[T], usual: T) -> Vec<T> {
    if given.is_empty() { vec![usual] } else { given.to_vec() }
}
