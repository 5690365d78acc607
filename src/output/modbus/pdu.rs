//! A server's side of Modbus: a request from its bytes, and a reply's bytes. Both begin with the
//! function code. The simulator uses this too.

use tokio_modbus::bytes::Bytes;
use tokio_modbus::{ExceptionCode, Request as Decoded};

use crate::model::{Block, Span, Table};
use crate::profile::{Limits, Scatter};
use crate::protocol::Request;

const MOST_COILS_WRITTEN: u16 = 1968;
const EXCEPTION_FLAG: u8 = 0x80;

/// The reply to a request within the limits. `serve` returns the words or bits that were read.
pub(crate) fn answer(
    pdu: &[u8],
    limits: &Limits,
    serve: impl FnOnce(&Request) -> Result<Vec<u16>, ExceptionCode>,
) -> Result<Vec<u8>, ExceptionCode> {
    let request = parse(pdu, limits)?;
    let words = serve(&request)?;
    let mut reply = vec![request.function()];
    match request {
        Request::Read(span) => {
            reply.push(span.table.bytes(span.count) as u8);
            reply.extend(pack(span.table, &words));
        }
        Request::Scatter { .. } => reply.extend(pack(Table::Holding, &words)),
        Request::Identity(_) => return Err(ExceptionCode::IllegalFunction),
        // A write's reply repeats its address, and its value or count.
        Request::WriteOne { .. } | Request::WriteMany(_) => {
            reply.extend(pdu.iter().skip(1).take(4))
        }
    }
    Ok(reply)
}

pub(crate) fn exception_reply(pdu: &[u8], code: ExceptionCode) -> Vec<u8> {
    vec![pdu.first().unwrap_or(&0) | EXCEPTION_FLAG, code.into()]
}

fn parse(pdu: &[u8], limits: &Limits) -> Result<Request, ExceptionCode> {
    let (&function, data) = pdu.split_first().ok_or(ExceptionCode::IllegalFunction)?;
    if let Some(scatter) = limits.scatter.filter(|scatter| scatter.function == function) {
        return parse_scatter(data, scatter);
    }
    if !limits.has(function) {
        return Err(ExceptionCode::IllegalFunction);
    }
    match function {
        0x0F => check_counts(Table::Coil, data, MOST_COILS_WRITTEN)?,
        0x10 => check_counts(Table::Holding, data, limits.max_write)?,
        _ => {}
    }
    let read = |table, start, count| {
        span(table, start, count, limits.largest_read(table)).map(Request::Read)
    };
    let write_one = |table, address, word| Ok(Request::WriteOne { table, address, word });
    let write_many = |table, start, words: Vec<u16>| {
        Ok(Request::WriteMany(Block { span: Span::new(table, start, words.len() as u16), words }))
    };
    match Decoded::try_from(Bytes::copy_from_slice(pdu)) {
        Ok(Decoded::ReadCoils(start, count)) => read(Table::Coil, start, count),
        Ok(Decoded::ReadDiscreteInputs(start, count)) => read(Table::Discrete, start, count),
        Ok(Decoded::ReadHoldingRegisters(start, count)) => read(Table::Holding, start, count),
        Ok(Decoded::ReadInputRegisters(start, count)) => read(Table::Input, start, count),
        Ok(Decoded::WriteSingleCoil(address, on)) => write_one(Table::Coil, address, on.into()),
        Ok(Decoded::WriteSingleRegister(address, word)) => write_one(Table::Holding, address, word),
        Ok(Decoded::WriteMultipleCoils(start, bits)) => {
            write_many(Table::Coil, start, bits.iter().map(|&on| on.into()).collect())
        }
        Ok(Decoded::WriteMultipleRegisters(start, words)) => {
            write_many(Table::Holding, start, words.into())
        }
        _ => Err(ExceptionCode::IllegalDataValue),
    }
}

/// tokio-modbus panics on some writes whose counts disagree, so those must not reach it.
fn check_counts(table: Table, data: &[u8], most: u16) -> Result<(), ExceptionCode> {
    let (&[a, b, c, d], counted) =
        data.split_first_chunk().ok_or(ExceptionCode::IllegalDataValue)?;
    let span = span(table, u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]), most)?;
    let size = table.bytes(span.count);
    match counted {
        [count, bytes @ ..] if usize::from(*count) == size && bytes.len() == size => Ok(()),
        _ => Err(ExceptionCode::IllegalDataValue),
    }
}

fn span(table: Table, start: u16, count: u16, most: u16) -> Result<Span, ExceptionCode> {
    match Span::new(table, start, count) {
        _ if !(1..=most).contains(&count) => Err(ExceptionCode::IllegalDataValue),
        span if span.end() > 1 << 16 => Err(ExceptionCode::IllegalDataAddress),
        span => Ok(span),
    }
}

fn parse_scatter(data: &[u8], scatter: Scatter) -> Result<Request, ExceptionCode> {
    let (&count, groups) = data.split_first().ok_or(ExceptionCode::IllegalDataValue)?;
    let groups = match groups.as_chunks::<3>() {
        (groups, [])
            if groups.len() == usize::from(count) && (1..=scatter.groups).contains(&count) =>
        {
            groups
        }
        _ => return Err(ExceptionCode::IllegalDataValue),
    };
    if groups.iter().map(|group| u16::from(group[2])).sum::<u16>() > scatter.registers {
        return Err(ExceptionCode::IllegalDataValue);
    }
    let group = |&[high, low, count]: &[u8; 3]| {
        span(Table::Holding, u16::from_be_bytes([high, low]), count.into(), scatter.registers)
    };
    let spans = groups.iter().map(group).collect::<Result<_, _>>()?;
    Ok(Request::Scatter { function: scatter.function, spans })
}

fn pack(table: Table, words: &[u16]) -> Vec<u8> {
    if table.holds_bits() {
        let byte = |bits: &[u16]| bits.iter().rfold(0, |byte, &bit| byte << 1 | u8::from(bit != 0));
        words.chunks(8).map(byte).collect()
    } else {
        words.iter().flat_map(|word| word.to_be_bytes()).collect()
    }
}
