//! Serves Modbus TCP on one connection.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::sleep;

use super::device::EXCEPTION_FLAG;
use super::units::{Answer, Units};
use crate::model::Unit;

const NO_SUCH_UNIT: u8 = 0x0B;

/// Ends when the client leaves, or sends what is not Modbus TCP.
pub(super) async fn serve(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    units: &Units,
) -> io::Result<()> {
    loop {
        let mut header = [0; 7];
        stream.read_exact(&mut header).await?;
        let [_, _, 0, 0, 0, length @ 2..=254, unit] = header else { return Ok(()) };
        let mut request = vec![0; usize::from(length) - 1];
        stream.read_exact(&mut request).await?;
        let reply = match units.answer(Unit(unit), &request) {
            Some(Answer { reply: Some(reply), response_time }) => {
                sleep(response_time).await;
                reply
            }
            Some(Answer { reply: None, .. }) => continue,
            None => vec![request[0] | EXCEPTION_FLAG, NO_SUCH_UNIT],
        };
        header[5] = reply.len() as u8 + 1;
        stream.write_all(&[&header, &reply[..]].concat()).await?;
    }
}
