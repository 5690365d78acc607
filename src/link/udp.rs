//! A UDP socket that hears one address and port only.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};

use tokio::net::UdpSocket;

use crate::protocol::Failure;

/// Far more than any frame, so a datagram that is cut here was no reply.
const LONGEST_DATAGRAM: usize = 2048;
const FIRST_DYNAMIC_PORT: u16 = 0xC000;
const PORTS_TO_TRY: usize = 64;

/// Source ports are taken in turn. The kernel's random choice could be the one that was just left.
static NEXT_PORT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(..).into());

pub(super) struct Udp {
    socket: UdpSocket,
    peer: SocketAddr,
}

impl Udp {
    /// Nothing shows which of a name's addresses is right but a reply. So each socket that got none
    /// moves the choice on by one.
    pub fn open(mut addresses: Vec<SocketAddr>, silent_sockets: usize) -> Result<Self, String> {
        // Few devices speak IPv6, and a resolver may shuffle its answers.
        addresses.sort_by_key(|address| (address.is_ipv6(), *address));
        let mut reason = String::new();
        for &peer in addresses.iter().cycle().skip(silent_sockets).take(addresses.len()) {
            match connect(peer) {
                Ok(socket) => return Ok(Self { socket, peer }),
                Err(error) => reason = explain(peer, &error),
            }
        }
        Err(reason)
    }

    /// Whatever is still on its way to the old port never arrives.
    pub fn change_source_port(&mut self) -> Result<(), Failure> {
        self.socket = connect(self.peer).map_err(|error| self.lost(&error))?;
        Ok(())
    }

    pub async fn send(&self, frame: &[u8]) -> Result<(), Failure> {
        self.socket.send(frame).await.map(drop).map_err(|error| self.lost(&error))
    }

    /// Waits for a datagram that is not empty, and appends it.
    pub async fn receive(&self, buffer: &mut Vec<u8>) -> Result<(), Failure> {
        let mut datagram = [0; LONGEST_DATAGRAM];
        loop {
            let len = self.socket.recv(&mut datagram).await.map_err(|error| self.lost(&error))?;
            if len > 0 {
                buffer.extend(&datagram[..len]);
                return Ok(());
            }
        }
    }

    /// Appends one datagram if the kernel holds any, even if the runtime has not yet heard of it.
    pub fn receive_waiting(&self, buffer: &mut Vec<u8>) -> Result<bool, Failure> {
        let mut datagram = [0; LONGEST_DATAGRAM];
        match rustix::io::read(&self.socket, &mut datagram).map_err(io::Error::from) {
            Ok(len) => {
                buffer.extend(&datagram[..len]);
                Ok(true)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(self.lost(&error)),
        }
    }

    fn lost(&self, error: &io::Error) -> Failure {
        Failure::Lost(explain(self.peer, error))
    }
}

fn connect(peer: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let ports =
        std::iter::repeat_with(|| NEXT_PORT.fetch_add(1, Ordering::Relaxed) | FIRST_DYNAMIC_PORT);
    // On loopback, a socket on the peer's own port would hear its requests as replies.
    let mut free = ports.filter(|&port| port != peer.port()).take(PORTS_TO_TRY);
    let socket = loop {
        let port = free.next().ok_or(ErrorKind::AddrInUse)?;
        match std::net::UdpSocket::bind((any, port)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            bound => break bound?,
        }
    };
    socket.connect(peer)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

fn explain(peer: SocketAddr, error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::ConnectionRefused => {
            format!("UDP refused by {peer}; check the port, and that the device is set to UDP")
        }
        _ => format!("cannot reach {peer} by UDP: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_peers_datagrams_to_the_present_port_arrive_and_one_at_a_time() {
        let [device, stranger] =
            [(); 2].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
        let mut udp = Udp::open(vec![device.local_addr().unwrap()], 0).unwrap();
        let old = udp.socket.local_addr().unwrap();
        udp.change_source_port().unwrap();
        let new = udp.socket.local_addr().unwrap();
        device.send_to(b"old", old).unwrap();
        stranger.send_to(b"foreign", new).unwrap();
        for datagram in ["", "one", "two"] {
            device.send_to(datagram.as_bytes(), new).unwrap();
        }
        let mut received = Vec::new();
        udp.receive(&mut received).await.unwrap();
        assert_eq!(received, b"one");
    }

    #[tokio::test]
    async fn the_addresses_of_a_name_take_turns_while_none_answers() {
        let [first, second] = ["127.0.0.1:9", "127.0.0.2:9"].map(|text| text.parse().unwrap());
        let peers = [0, 1, 2].map(|silent| Udp::open(vec![second, first], silent).unwrap().peer);
        assert_eq!(peers, [first, second, first]);
    }
}
