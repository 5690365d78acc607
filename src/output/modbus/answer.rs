//! From a request to its reply, both without the TCP header.

use tokio_modbus::bytes::Bytes;
use tokio_modbus::{ExceptionCode, Request};

use super::mirror::Mirror;
use crate::model::{Span, Table, Unit};

const MOST_BITS: u16 = 2000;
const MOST_REGISTERS: u16 = 125;
const EXCEPTION_FLAG: u8 = 0x80;

pub(super) fn answer(mirror: &Mirror, unit: Unit, request: &[u8]) -> Vec<u8> {
    let function = request.first().copied().unwrap_or_default();
    let data =
        wanted(function, request).and_then(|span| Ok(pack(span.table, &mirror.read(unit, span)?)));
    match data {
        Ok(data) => [&[function, data.len() as u8], data.as_slice()].concat(),
        Err(exception) => vec![function | EXCEPTION_FLAG, exception.into()],
    }
}

fn wanted(function: u8, request: &[u8]) -> Result<Span, ExceptionCode> {
    // Nothing else is even decoded: tokio-modbus panics on some malformed writes.
    let table = Table::ALL.into_iter().find(|table| table.read_function() == function);
    let table = table.ok_or(ExceptionCode::IllegalFunction)?;
    let Ok(
        Request::ReadCoils(start, count)
        | Request::ReadDiscreteInputs(start, count)
        | Request::ReadHoldingRegisters(start, count)
        | Request::ReadInputRegisters(start, count),
    ) = Request::try_from(Bytes::copy_from_slice(request))
    else {
        return Err(ExceptionCode::IllegalDataValue);
    };
    let most = if table.holds_bits() { MOST_BITS } else { MOST_REGISTERS };
    match Span::new(table, start, count) {
        _ if !(1..=most).contains(&count) => Err(ExceptionCode::IllegalDataValue),
        span if span.end() > 1 << 16 => Err(ExceptionCode::IllegalDataAddress),
        span => Ok(span),
    }
}

fn pack(table: Table, words: &[u16]) -> Vec<u8> {
    if table.holds_bits() {
        let byte = |bits: &[u16]| bits.iter().rfold(0, |byte, &bit| byte << 1 | u8::from(bit != 0));
        words.chunks(8).map(byte).collect()
    } else {
        words.iter().flat_map(|word| word.to_be_bytes()).collect()
    }
}
