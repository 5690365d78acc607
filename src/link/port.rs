//! An open serial port or TCP connection, with its errors in an operator's words.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use nix::unistd::{Gid, Group};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinHandle;
use tokio_serial::{ClearBuffer, SerialPort, SerialPortBuilderExt, SerialStream, StopBits};

use super::{Endpoint, Line, Parity, Rs485};
use crate::protocol::Failure;

pub(super) enum Port {
    Serial(SerialStream),
    Tcp(TcpStream),
    #[cfg(test)]
    Simulated(Box<dyn crate::seams::SimulatedPort>),
}

impl Port {
    pub async fn open(endpoint: &Endpoint) -> Result<Self, String> {
        #[cfg(test)]
        if let Some(machine) = crate::seams::machine() {
            return machine.open(endpoint.address()).await.map(Self::Simulated);
        }
        match endpoint.clone() {
            Endpoint::Serial { path, line, rs485 } => {
                // A USB adapter's driver can take long over this.
                let opening = tokio::task::spawn_blocking(move || open_serial(&path, line, rs485));
                opening.await.map_err(|error| error.to_string())?.map(Self::Serial)
            }
            Endpoint::Tcp { address, .. } | Endpoint::RtuOverTcp { address, .. } => {
                connect(&address).await.map(Self::Tcp)
            }
        }
    }

    /// Never flushes: on a serial port that would block the thread until the last bit has left.
    pub async fn send(&mut self, frame: &[u8]) -> Result<(), Failure> {
        let sent = match self {
            Self::Serial(port) => AsyncWriteExt::write_all(port, frame).await,
            Self::Tcp(stream) => stream.write_all(frame).await,
            #[cfg(test)]
            Self::Simulated(port) => port.send(frame),
        };
        sent.map_err(|_| self.lost())
    }

    /// Waits for bytes, and appends them.
    pub async fn receive(&mut self, buffer: &mut Vec<u8>) -> Result<(), Failure> {
        buffer.reserve(512);
        let received = match self {
            Self::Serial(port) => port.read_buf(buffer).await,
            Self::Tcp(stream) => stream.read_buf(buffer).await,
            #[cfg(test)]
            Self::Simulated(port) => port.receive(buffer).await,
        };
        // A serial port that has gone reads nothing, for ever.
        if matches!(received, Ok(1..)) { Ok(()) } else { Err(self.lost()) }
    }

    /// Appends what the kernel holds, even if the runtime has not yet heard of it.
    pub fn receive_waiting(&mut self, buffer: &mut Vec<u8>) -> Result<bool, Failure> {
        let mut scrap = [0; 512];
        let received = match self {
            Self::Serial(port) => port.try_read(&mut scrap),
            Self::Tcp(stream) => rustix::io::read(&*stream, &mut scrap).map_err(io::Error::from),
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

    /// From now on, closing a connection discards its unsent bytes, even if the process is killed.
    pub fn reset_on_close(&mut self) {
        match self {
            Self::Serial(_) => {}
            // It fails only on what is no socket.
            #[expect(deprecated, reason = "only a linger above zero blocks the thread")]
            Self::Tcp(stream) => drop(stream.set_linger(Some(Duration::ZERO))),
            #[cfg(test)]
            Self::Simulated(port) => port.reset_on_close(),
        }
    }

    /// Throws away what a serial port has yet to transmit.
    pub fn discard_unsent(&mut self) {
        match self {
            // It fails only on a port that has gone, and its bytes with it.
            Self::Serial(port) => drop(port.clear(ClearBuffer::Output)),
            Self::Tcp(_) => {}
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
            Self::Tcp(_) => false,
            #[cfg(test)]
            Self::Simulated(port) => port.is_serial(),
        }
    }
}

fn open_serial(path: &Path, line: Line, rs485: Option<Rs485>) -> Result<SerialStream, String> {
    let parity = match line.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let stop_bits = if line.stop_bits == 2 { StopBits::Two } else { StopBits::One };
    let settings =
        tokio_serial::new(path.to_string_lossy(), line.baud).parity(parity).stop_bits(stop_bits);
    let port = settings.open_native_async().map_err(|error| explain_serial(path, &error))?;
    // A pseudo-terminal would stay exclusive after a crash, and lock the next start out.
    if path.canonicalize().is_ok_and(|real| real.starts_with("/dev/pts")) {
        let _ = super::sys::end_exclusive_mode(&port);
    }
    if let Some(rs485) = rs485 {
        super::sys::enable_rs485(&port, rs485).map_err(|error| {
            let path = path.display();
            format!("{path} has no kernel RS485 control ({error}); USB adapters switch by themselves, so remove `rs485`")
        })?;
    }
    Ok(port)
}

fn explain_serial(path: &Path, error: &tokio_serial::Error) -> String {
    let (shown, metadata) = (path.display(), path.metadata());
    match error.kind {
        _ if metadata.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) => {
            format!("{shown} does not exist; is the adapter plugged in?")
        }
        tokio_serial::ErrorKind::Io(ErrorKind::PermissionDenied) => {
            let group =
                metadata.ok().and_then(|file| Group::from_gid(Gid::from_raw(file.gid())).ok()?);
            let group = group.map_or("dialout".into(), |group| group.name);
            format!(
                "permission denied on {shown}; add this user to the group {group}, which owns the port"
            )
        }
        // That is how a port locked by another program is reported.
        tokio_serial::ErrorKind::NoDevice => format!("{shown} is in use by another program"),
        _ if error.description.contains("typewriter") => format!("{shown} is not a serial port"),
        _ => format!("cannot open {shown}: {error}"),
    }
}

async fn connect(address: &str) -> Result<TcpStream, String> {
    let found = lookup_host(address).await;
    let found: Vec<_> = found
        .map_err(|_| format!("the name in {address} does not resolve; check it, and DNS"))?
        .collect();
    let stream = TcpStream::connect(&found[..]).await.map_err(|error| match error.kind() {
        ErrorKind::ConnectionRefused => {
            format!(
                "connection refused by {address}; check the port, and that no other client holds it"
            )
        }
        _ => format!("cannot connect to {address}: {error}"),
    })?;
    // On loopback, a connection to a closed port can be given that very port, and meet itself.
    if stream.local_addr().ok() == stream.peer_addr().ok() {
        return Err(format!("connection refused by {address}"));
    }
    stream.set_nodelay(true).map_err(|error| format!("cannot connect to {address}: {error}"))?;
    Ok(stream)
}
