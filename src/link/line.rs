//! The settings of a serial line, and how long its bytes take.

use std::fmt;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Line {
    pub baud: u32,
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Parity {
    None,
    Even,
    Odd,
}

impl Parity {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Even => "even",
            Self::Odd => "odd",
        }
    }
}

impl Default for Line {
    fn default() -> Self {
        Self { baud: 9600, data_bits: 8, parity: Parity::None, stop_bits: 1 }
    }
}

impl Line {
    pub fn time_of(self, bytes: usize) -> Duration {
        let bits =
            u64::from(1 + self.data_bits + u8::from(self.parity != Parity::None) + self.stop_bits);
        Duration::from_nanos((bytes as u64 * bits * 1_000_000_000).div_ceil(self.baud.into()))
    }

    /// 3.5 characters, or the standard's fixed time above 19200 baud.
    pub fn silence(self) -> Duration {
        if self.baud > 19200 {
            return Duration::from_micros(1750);
        }
        // The standard's character has 11 bits, and devices time it so even at 8N1.
        let standard = Self { parity: Parity::Even, stop_bits: 1, ..self };
        self.time_of(7).max(standard.time_of(7)) / 2
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(f, "{} {}{parity}{}", self.baud, self.data_bits, self.stop_bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_silence_counts_characters_of_at_least_11_bits() {
        let micros = |baud, parity, stop_bits| {
            Line { baud, data_bits: 8, parity, stop_bits }.silence().as_micros()
        };
        assert_eq!(micros(9600, Parity::None, 1), 4010);
        assert_eq!(micros(9600, Parity::Even, 1), 4010);
        assert_eq!(micros(9600, Parity::Even, 2), 4375);
        assert_eq!(micros(19200, Parity::None, 1), 2005);
        assert_eq!(micros(38400, Parity::None, 1), 1750);
    }
}
