//! An open serial port, TCP connection or UDP socket.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_serial::{ClearBuffer, SerialPort, SerialStream};

use super::connect::connect;
use super::udp::Udp;
use super::{Endpoint, Transport, serial, sys};
use crate::protocol::Failure;

pub(super) enum Port {
    Serial(SerialStream),
    Tcp(TcpStream),
    Udp(Udp),
    #[cfg(test)]
    Simulated(Box<dyn crate::seams::SimulatedPort>),
}

impl Port {
    /// `found` are the addresses of the endpoint's host.
    pub async fn open(
        endpoint: &Endpoint,
        found: &[SocketAddr],
        silent_opens: usize,
    ) -> Result<Self, String> {
        #[cfg(test)]
        if let Some(machine) = crate::seams::machine() {
            return machine.open(endpoint.address()).await.map(Self::Simulated);
        }
        match &endpoint.transport {
            Transport::Serial { path, rs485 } => {
                let line = endpoint.line().unwrap_or_default();
                serial::open(path.clone(), line, *rs485).await.map(Self::Serial)
            }
            Transport::Tcp { address, .. } => connect(address, found).await.map(Self::Tcp),
            Transport::Accept(settings) => Err(format!("{settings} cannot be dialled")),
            Transport::Udp { .. } => Udp::open(found.to_vec(), silent_opens).map(Self::Udp),
        }
    }

    /// Never flushes: on a serial port that would block the thread until the last bit has left.
    pub async fn send(&mut self, frame: &[u8]) -> Result<(), Failure> {
        let sent = match self {
            Self::Serial(port) => AsyncWriteExt::write_all(port, frame).await,
            Self::Tcp(stream) => stream.write_all(frame).await,
            Self::Udp(udp) => return udp.send(frame).await,
            #[cfg(test)]
            Self::Simulated(port) => port.send(frame),
        };
        sent.map_err(|_| self.lost())
    }

    /// Waits for bytes, and appends them. Of datagrams it takes one.
    pub async fn receive(&mut self, buffer: &mut Vec<u8>) -> Result<(), Failure> {
        buffer.reserve(512);
        let received = match self {
            Self::Serial(port) => port.read_buf(buffer).await,
            Self::Tcp(stream) => stream.read_buf(buffer).await,
            Self::Udp(udp) => return udp.receive(buffer).await,
            #[cfg(test)]
            Self::Simulated(port) => port.receive(buffer).await,
        };
        // A serial port that has gone reads nothing, for ever.
        if matches!(received, Ok(1..)) { Ok(()) } else { Err(self.lost()) }
    }

    /// Appends what the kernel holds, even if the runtime has not yet heard of it.
    pub fn receive_waiting(&mut self, buffer: &mut Vec<u8>) -> Result<bool, Failure> {
        let mut scrap = [0; 1024];
        let received = match self {
            Self::Serial(port) => port.try_read(&mut scrap),
            Self::Tcp(stream) => rustix::io::read(&*stream, &mut scrap).map_err(io::Error::from),
            Self::Udp(udp) => return udp.receive_waiting(buffer),
            #[cfg(test)]
            Self::Simulated(port) => port.try_read(&mut scrap),
        };
        match received {
            Ok(count @ 1..) => {
                buffer.extend(&scrap[..count]);
                Ok(true)
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Ok(false)
            }
            _ => Err(self.lost()),
        }
    }

    pub fn is_datagram(&self) -> bool {
        match self {
            Self::Serial(_) | Self::Tcp(_) => false,
            Self::Udp(_) => true,
            #[cfg(test)]
            Self::Simulated(port) => port.is_datagram(),
        }
    }

    /// Puts a UDP socket out of the reach of the datagrams that were sent to it so far.
    pub fn change_source_port(&mut self) -> Result<(), Failure> {
        match self {
            Self::Serial(_) | Self::Tcp(_) => {}
            Self::Udp(udp) => udp.change_source_port()?,
            #[cfg(test)]
            Self::Simulated(port) => port.change_source_port(),
        }
        Ok(())
    }

    /// From now on, closing a connection discards its unsent bytes, even if the process is killed.
    pub fn reset_on_close(&mut self) {
        match self {
            Self::Serial(_) | Self::Udp(_) => {}
            // It fails only on what is no socket.
            #[expect(deprecated, reason = "only a linger above zero blocks the thread")]
            Self::Tcp(stream) => drop(stream.set_linger(Some(Duration::ZERO))),
            #[cfg(test)]
            Self::Simulated(port) => port.reset_on_close(),
        }
    }

    /// False only if the other end of a connection has surely taken all that was sent.
    pub fn has_unacknowledged(&self) -> bool {
        match self {
            Self::Tcp(stream) => sys::unacknowledged(stream) != Ok(0),
            #[cfg(test)]
            Self::Simulated(port) => port.has_unacknowledged(),
            _ => true,
        }
    }

    /// Throws away what a serial port has yet to transmit.
    pub fn discard_unsent(&mut self) {
        match self {
            // It fails only on a port that has gone, and its bytes with it.
            Self::Serial(port) => drop(port.clear(ClearBuffer::Output)),
            Self::Tcp(_) | Self::Udp(_) => {}
            #[cfg(test)]
            Self::Simulated(port) => port.discard_unsent(),
        }
    }

    /// A serial port is closed on another thread, since its driver may take seconds over that.
    pub fn close(mut self) -> Option<JoinHandle<()>> {
        self.discard_unsent();
        let Self::Serial(port) = self else { return None };
        Some(tokio::runtime::Handle::try_current().ok()?.spawn_blocking(move || drop(port)))
    }

    pub fn lost(&self) -> Failure {
        Failure::Lost(match self.is_serial() {
            true => "the serial port has gone".into(),
            false => "the other end closed the connection".into(),
        })
    }

    fn is_serial(&self) -> bool {
        match self {
            Self::Serial(_) => true,
            Self::Tcp(_) | Self::Udp(_) => false,
            #[cfg(test)]
            Self::Simulated(port) => port.is_serial(),
        }
    }
}
