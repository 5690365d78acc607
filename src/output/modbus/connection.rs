//! One client's requests. tokio-modbus frames them only inside its own accept loop, and without
//! limits, so the seven bytes of header are read here.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::model::Unit;

/// The protocol's limit for a function code and its data.
const LONGEST_REQUEST: usize = 253;
/// From a request's first byte until the reply is taken.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);

/// Ends without an error when the client leaves or has been idle for too long.
pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    idle_timeout: Duration,
    answer: impl Fn(Unit, &[u8]) -> Vec<u8>,
) -> io::Result<()> {
    let mut stream = BufReader::with_capacity(512, stream);
    while let Ok(Ok([_, ..])) = timeout(idle_timeout, stream.fill_buf()).await {
        timeout(EXCHANGE_TIMEOUT, exchange(&mut stream, &answer))
            .await
            .map_err(|_| io::Error::other("it stalled in a request, or takes no replies"))??;
        // A client that sends without pause must not starve the others.
        tokio::task::yield_now().await;
    }
    Ok(())
}

async fn exchange(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    answer: impl Fn(Unit, &[u8]) -> Vec<u8>,
) -> io::Result<()> {
    let transaction = stream.read_u16().await?;
    let protocol = stream.read_u16().await?;
    let length = usize::from(stream.read_u16().await?).saturating_sub(1);
    if protocol != 0 || !(1..=LONGEST_REQUEST).contains(&length) {
        return Err(io::Error::other("what it sent is not Modbus TCP; is it set to RTU over TCP?"));
    }
    let unit = stream.read_u8().await?;
    let request = &mut [0; LONGEST_REQUEST][..length];
    stream.read_exact(request).await?;

    let reply = answer(Unit(unit), request);
    let header = [transaction, protocol, reply.len() as u16 + 1].map(u16::to_be_bytes);
    stream.write_all(&[header.as_flattened(), &[unit], &reply].concat()).await
}
