//! One client's requests, and the limits on how long it may be idle or stall.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader};
use tokio::time::timeout;

use super::mbap::TcpRequest;
use crate::model::Unit;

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
    let request = TcpRequest::read(stream).await?;
    request.reply(stream, &answer(request.unit, &request.pdu)).await
}
