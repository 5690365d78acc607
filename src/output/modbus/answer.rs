//! From a request to its reply, both without the TCP header.

use std::sync::LazyLock;

use tokio_modbus::ExceptionCode;

use super::mirror::Mirror;
use super::pdu;
use crate::model::{Table, Unit};
use crate::profile::Limits;
use crate::protocol::Request;

static READS_ONLY: LazyLock<Limits> = LazyLock::new(|| Limits {
    functions: Table::ALL.map(Table::read_function).into(),
    ..Limits::default()
});

pub(super) fn answer(mirror: &Mirror, unit: Unit, request: &[u8]) -> Vec<u8> {
    let reply = pdu::answer(request, &READS_ONLY, |request| match request {
        Request::Read(span) => mirror.read(unit, *span),
        _ => Err(ExceptionCode::IllegalFunction),
    });
    reply.unwrap_or_else(|code| pdu::exception_reply(request, code))
}
