//! Packets to and from the broker.
//!
//! The packets are rumqttc's, but not the event loop. That makes a system call for every publish,
//! and reads no acknowledgement while a write is blocked.

use std::time::Duration;

use rumqttc::{Connect, ConnectReturnCode, Packet, mqttbytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::bytes::BytesMut;

use super::failure::Failure;
use crate::output::mqtt::Settings;

/// Nothing is subscribed to, so only acknowledgements are due.
const LARGEST_INCOMING: usize = 16;
const READ_SIZE: usize = 4096;
const LEAST_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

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
    pub async fn connect(settings: &Settings, connect: Connect) -> Result<Self, Failure> {
        let connecting = async {
            let tcp = TcpStream::connect((&*settings.broker.host, settings.broker.port)).await?;
            tcp.set_nodelay(true)?;
            let mut wire = Self::new(match &settings.tls {
                Some(tls) => {
                    let connector = TlsConnector::from(tls.config.clone());
                    Box::new(connector.connect(tls.server.clone(), tcp).await?)
                }
                None => Box::new(tcp),
            });
            wire.put(&Packet::Connect(connect));
            match wire.receive().await? {
                Packet::ConnAck(ack) if ack.code == ConnectReturnCode::Success => Ok(wire),
                Packet::ConnAck(ack) => Err(Failure::Refused(ack.code)),
                _ => Err(Failure::Garbled),
            }
        };
        let patience = settings.keep_alive.max(LEAST_CONNECT_TIMEOUT);
        timeout(patience, connecting).await.unwrap_or(Err(Failure::Silent(patience)))
    }

    pub fn new(stream: Box<dyn Stream>) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { reader, writer, incoming: BytesMut::new(), outgoing: BytesMut::new(), flushed: true }
    }

    /// It leaves during [`Self::receive`], with all others put by then.
    pub fn put(&mut self, packet: &Packet) {
        // Fails only beyond 256 MB. The broker's silence then ends the connection.
        let _ = packet.write(&mut self.outgoing, usize::MAX);
        self.flushed = false;
    }

    /// A packet that has already arrived.
    pub fn received(&mut self) -> Result<Option<Packet>, Failure> {
        match Packet::read(&mut self.incoming, LARGEST_INCOMING) {
            Ok(packet) => Ok(Some(packet)),
            Err(mqttbytes::Error::InsufficientBytes(_)) => Ok(None),
            Err(_) => Err(Failure::Garbled),
        }
    }

    /// Sends while it waits. Dropping the future loses nothing.
    pub async fn receive(&mut self) -> Result<Packet, Failure> {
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
        self.put(&Packet::Disconnect);
        if send(&mut self.writer, &mut self.outgoing).await.is_ok() {
            let _ = self.writer.shutdown().await;
        }
    }
}

async fn send(writer: &mut (impl AsyncWrite + Unpin), bytes: &mut BytesMut) -> std::io::Result<()> {
    writer.write_all_buf(bytes).await?;
    writer.flush().await
}
