//! Serves Modbus TCP on one connection.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::time::sleep;
use tokio_modbus::ExceptionCode;

use super::units::{Answer, Units};
use crate::output::modbus::mbap::TcpRequest;
use crate::output::modbus::pdu::exception_reply;

/// Ends when the client leaves, or sends what is not Modbus TCP.
pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    units: &Units,
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let request = TcpRequest::read(&mut stream).await?;
        let reply = match units.answer(request.unit, &request.pdu) {
            Some(Answer { reply: Some(reply), response_time }) => {
                sleep(response_time).await;
                reply
            }
            Some(Answer { reply: None, .. }) => continue,
            None => exception_reply(&request.pdu, ExceptionCode::GatewayTargetDevice),
        };
        request.reply(&mut stream, &reply).await?;
    }
}
