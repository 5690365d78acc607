//! Packets to and from the broker.
//!
//! rumqttc's event loop is not used. It makes a system call for every publish, and reads no
//! acknowledgement while a write is blocked.

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio_util::bytes::BytesMut;

use super::failure::Failure;
use super::packet::{self, Answer, DISCONNECT};

const READ_SIZE: usize = 4096;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) struct Wire {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    incoming: BytesMut,
    outgoing: BytesMut,
    flushed: bool,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { reader, writer, incoming: BytesMut::new(), outgoing: BytesMut::new(), flushed: true }
    }

    /// What is written here leaves during [`Self::receive`].
    pub fn outgoing(&mut self) -> &mut BytesMut {
        self.flushed = false;
        &mut self.outgoing
    }

    /// A packet that has already arrived.
    pub fn received(&mut self) -> Result<Option<Answer>, Failure> {
        packet::read(&mut self.incoming)
    }

    /// Sends while it waits. Dropping the future loses nothing.
    pub async fn receive(&mut self) -> Result<Answer, Failure> {
        loop {
            if let Some(packet) = self.received()? {
                return Ok(packet);
            }
            self.incoming.reserve(READ_SIZE);
            tokio::select! {
                // What a broker says before it hangs up is worth more than the failed write.
                biased;
                read = self.reader.read_buf(&mut self.incoming) => {
                    if read? == 0 {
                        return Err(Failure::Closed);
                    }
                }
                sent = send(&mut self.writer, &mut self.outgoing), if !self.flushed => {
                    sent?;
                    self.flushed = true;
                }
            }
        }
    }

    /// Tells the broker to discard the will.
    pub async fn disconnect(&mut self) {
        self.outgoing.extend_from_slice(&DISCONNECT);
        if send(&mut self.writer, &mut self.outgoing).await.is_ok() {
            let _ = self.writer.shutdown().await;
        }
    }
}

async fn send(writer: &mut (impl AsyncWrite + Unpin), bytes: &mut BytesMut) -> std::io::Result<()> {
    writer.write_all_buf(bytes).await?;
    writer.flush().await
}
