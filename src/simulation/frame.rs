//! What travels on a line. None of the gateway's own framing is used.

use crc::{CRC_16_MODBUS, Crc};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Rtu,
    Ascii,
    ModbusTcp,
}

#[derive(Clone)]
pub struct Frame {
    /// Zero in RTU and ASCII.
    pub transaction: u16,
    pub unit: u8,
    /// From the function code on.
    pub pdu: Vec<u8>,
}

#[derive(Clone)]
pub struct Request {
    pub frame: Frame,
    pub line: usize,
    pub connection: usize,
    /// In milliseconds since the run began.
    pub sent_at: u64,
    /// The order that asked for it, if it is a write.
    pub order: Option<usize>,
}

pub struct Reply {
    pub request: Request,
    pub pdu: Vec<u8>,
    pub sample: Sample,
}

/// Counts a device's changes, and so names one moment of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

/// The moment of a device that a reply shows.
#[derive(Clone, Copy)]
pub struct Sample {
    pub device: usize,
    pub version: Version,
}

/// Bytes on their way to the gateway.
pub struct Piece {
    pub line: usize,
    /// `None` for whichever is open when they arrive.
    pub connection: Option<usize>,
    pub bytes: Vec<u8>,
    pub sample: Option<Sample>,
}

impl Framing {
    /// Panics at a malformed frame, which the gateway must never send.
    pub fn decode(self, bytes: &[u8]) -> Frame {
        let (transaction, body) = match self {
            Self::Rtu => (0, bytes[..bytes.len() - 2].to_vec()),
            Self::Ascii => {
                let byte =
                    |digits| u8::from_str_radix(str::from_utf8(digits).unwrap(), 16).unwrap();
                (0, bytes[1..bytes.len() - 4].chunks(2).map(byte).collect())
            }
            Self::ModbusTcp => (word_at(bytes, 0), bytes[6..].to_vec()),
        };
        let frame = Frame { transaction, unit: body[0], pdu: body[1..].to_vec() };
        assert_eq!(self.encode(&frame), bytes, "the gateway sent a malformed frame");
        frame
    }

    pub fn encode(self, frame: &Frame) -> Vec<u8> {
        let body = [&[frame.unit], &frame.pdu[..]].concat();
        match self {
            Self::Rtu => [&body[..], &CRC.checksum(&body).to_le_bytes()].concat(),
            Self::Ascii => {
                let lrc = body.iter().fold(0u8, |lrc, &byte| lrc.wrapping_sub(byte));
                let digits = body.iter().chain([&lrc]).map(|byte| format!("{byte:02X}"));
                format!(":{}\r\n", digits.collect::<String>()).into()
            }
            Self::ModbusTcp => {
                let header = [frame.transaction, 0, body.len() as u16].map(u16::to_be_bytes);
                [header.as_flattened(), &body].concat()
            }
        }
    }
}

pub fn word_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([bytes[offset], bytes[offset + 1]])
}
