//! A server's side of the Modbus TCP header, for the simulator too. tokio-modbus frames requests
//! only inside its own accept loop, and without limits, so the seven bytes are read here.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::model::Unit;

/// The protocol's limit for a function code and its data.
const LONGEST_PDU: usize = 253;

pub(crate) struct TcpRequest {
    transaction: u16,
    pub unit: Unit,
    /// The function code and its data.
    pub pdu: Vec<u8>,
}

impl TcpRequest {
    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let transaction = stream.read_u16().await?;
        let protocol = stream.read_u16().await?;
        let length = usize::from(stream.read_u16().await?).saturating_sub(1);
        if protocol != 0 || !(1..=LONGEST_PDU).contains(&length) {
            return Err(io::Error::other(
                "what it sent is not Modbus TCP; is it set to RTU over TCP?",
            ));
        }
        let unit = Unit(stream.read_u8().await?);
        let mut pdu = vec![0; length];
        stream.read_exact(&mut pdu).await?;
        Ok(Self { transaction, unit, pdu })
    }

    pub async fn reply(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        pdu: &[u8],
    ) -> io::Result<()> {
        let header = [self.transaction, 0, pdu.len() as u16 + 1].map(u16::to_be_bytes);
        stream.write_all(&[header.as_flattened(), &[self.unit.0], pdu].concat()).await
    }
}
