//! Where a test puts a simulated machine under the gateway, in place of its ports and its disk.
//!
//! While one is installed, the gateway starts no thread and keeps only tokio's time.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::io::DuplexStream;
use tokio::sync::mpsc;

/// The gateway's end of each connection that comes in, with the caller's address.
pub(crate) type Calls = mpsc::UnboundedReceiver<(Box<dyn SimulatedPort>, SocketAddr)>;

pub(crate) trait Machine: Send + Sync {
    /// Opens a serial port by its path, or connects to `host:port`.
    fn open(&self, address: String) -> BoxFuture<'static, Result<Box<dyn SimulatedPort>, String>>;

    /// Listens for modems that dial in, until the result is dropped.
    fn listen(&self, _address: SocketAddr) -> io::Result<Calls> {
        Err(io::ErrorKind::AddrNotAvailable.into())
    }

    /// Runs a job of the store or a queue, when the disk gets round to it.
    fn use_disk<'a>(&'a self, job: Box<dyn FnOnce() + Send + 'a>) -> BoxFuture<'a, ()>;

    /// Whether the queue's files can grow no more.
    fn is_full(&self) -> bool {
        false
    }

    /// Connects an output to its broker at `host:port`.
    fn connect(&self, _address: String) -> BoxFuture<'static, io::Result<DuplexStream>> {
        Box::pin(async { Err(io::ErrorKind::ConnectionRefused.into()) })
    }
}

/// The kernel's side of an open port. Dropping it closes the port.
pub(crate) trait SimulatedPort: Send + Sync {
    fn is_serial(&self) -> bool;

    /// Each read then gives one datagram.
    fn is_datagram(&self) -> bool {
        false
    }

    /// Datagrams for the port's old number no longer arrive.
    fn change_source_port(&mut self) {}

    fn send(&mut self, frame: &[u8]) -> io::Result<()>;

    /// Waits for bytes, appends them, and returns how many. Dropping the future loses none.
    fn receive<'a>(&'a mut self, buffer: &'a mut Vec<u8>) -> BoxFuture<'a, io::Result<usize>>;

    /// Fails with `WouldBlock` if no byte is waiting.
    fn try_read(&mut self, buffer: &mut [u8]) -> io::Result<usize>;

    fn reset_on_close(&mut self);

    fn discard_unsent(&mut self);

    /// Whether the kernel still holds bytes that the other end of a connection has not taken.
    fn has_unacknowledged(&self) -> bool {
        true
    }
}

thread_local! {
    static MACHINE: RefCell<Option<Arc<dyn Machine>>> = const { RefCell::new(None) };
}

/// The machine that is installed on this thread.
pub(crate) fn machine() -> Option<Arc<dyn Machine>> {
    MACHINE.with_borrow(Clone::clone)
}

/// `None` gives this thread the real machine back.
pub(crate) fn install(machine: Option<Arc<dyn Machine>>) {
    MACHINE.set(machine);
}
