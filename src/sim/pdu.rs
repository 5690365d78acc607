//! A request from its bytes, within a device's limits.

use crate::model::{Block, Exception, Span, Table};
use crate::profile::{Limits, Scatter};
use crate::protocol::Request;

const MOST_COILS_WRITTEN: u16 = 1968;
const COIL_ON: u16 = 0xFF00;

pub(super) fn parse(function: u8, data: &[u8], limits: &Limits) -> Result<Request, Exception> {
    if let Some(scatter) = limits.scatter.filter(|scatter| scatter.function == function) {
        return parse_scatter(data, scatter);
    }
    if !limits.has(function) {
        return Err(Exception::ILLEGAL_FUNCTION);
    }
    let (&[a, b, c, d], rest) = data.split_first_chunk().ok_or(Exception::ILLEGAL_VALUE)?;
    let (address, word) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
    match (function, rest) {
        (1..=4, []) => {
            let table = Table::ALL[usize::from(function - 1)];
            span(table, address, word, limits.largest_read(table)).map(Request::Read)
        }
        (5, []) if matches!(word, 0 | COIL_ON) => {
            Ok(Request::WriteOne { table: Table::Coil, address, word: (word != 0).into() })
        }
        (6, []) => Ok(Request::WriteOne { table: Table::Holding, address, word }),
        (15, _) => block(span(Table::Coil, address, word, MOST_COILS_WRITTEN)?, rest),
        (16, _) => block(span(Table::Holding, address, word, limits.max_write)?, rest),
        _ => Err(Exception::ILLEGAL_VALUE),
    }
}

fn span(table: Table, start: u16, count: u16, most: u16) -> Result<Span, Exception> {
    match Span::new(table, start, count) {
        _ if !(1..=most).contains(&count) => Err(Exception::ILLEGAL_VALUE),
        span if span.end() > 1 << 16 => Err(Exception::ILLEGAL_ADDRESS),
        span => Ok(span),
    }
}

/// `counted` is a byte count and the bytes.
fn block(span: Span, counted: &[u8]) -> Result<Request, Exception> {
    let size = span.table.bytes(span.count);
    let (_, bytes) = counted
        .split_first()
        .filter(|&(&count, bytes)| usize::from(count) == size && bytes.len() == size)
        .ok_or(Exception::ILLEGAL_VALUE)?;
    let words = if span.table.holds_bits() {
        (0..usize::from(span.count)).map(|bit| u16::from(bytes[bit / 8] >> (bit % 8) & 1)).collect()
    } else {
        bytes.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair)).collect()
    };
    Ok(Request::WriteMany(Block { span, words }))
}

fn parse_scatter(data: &[u8], scatter: Scatter) -> Result<Request, Exception> {
    let (&count, groups) = data.split_first().ok_or(Exception::ILLEGAL_VALUE)?;
    let groups = match groups.as_chunks::<3>() {
        (groups, [])
            if groups.len() == usize::from(count) && (1..=scatter.groups).contains(&count) =>
        {
            groups
        }
        _ => return Err(Exception::ILLEGAL_VALUE),
    };
    if groups.iter().map(|group| u16::from(group[2])).sum::<u16>() > scatter.registers {
        return Err(Exception::ILLEGAL_VALUE);
    }
    let group = |&[high, low, count]: &[u8; 3]| {
        span(Table::Holding, u16::from_be_bytes([high, low]), count.into(), scatter.registers)
    };
    let spans = groups.iter().map(group).collect::<Result<_, _>>()?;
    Ok(Request::Scatter { function: scatter.function, spans })
}

pub(super) fn pack(table: Table, words: &[u16]) -> Vec<u8> {
    if table.holds_bits() {
        let byte = |bits: &[u16]| bits.iter().rfold(0, |byte, &bit| byte << 1 | u8::from(bit != 0));
        words.chunks(8).map(byte).collect()
    } else {
        words.iter().flat_map(|word| word.to_be_bytes()).collect()
    }
}
