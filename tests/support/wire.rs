//! A pseudo-terminal or a TCP or UDP port with devices on it, and whatever faults a test adds.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};

use super::Device;

pub fn with_crc(body: &[u8]) -> Vec<u8> {
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xA001 } else { crc >> 1 };
    let crc = body.iter().fold(0xFFFF, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), shift));
    [body, &crc.to_le_bytes()].concat()
}

/// An ASCII frame.
pub fn with_lrc(body: &[u8]) -> Vec<u8> {
    let sum: u32 = body.iter().map(|&byte| u32::from(byte)).sum();
    let digits: String = body.iter().map(|byte| format!("{byte:02X}")).collect();
    format!(":{digits}{:02X}\r\n", (256 - sum % 256) % 256).into_bytes()
}

/// One request as a fault sees it. Frames are whole, with their checksum or header.
pub struct Exchange {
    /// Counts the wire's requests from 0.
    pub number: usize,
    pub unit: u8,
    pub function: u8,
    pub address: u16,
    pub request: Vec<u8>,
    /// Empty if the device says nothing.
    pub reply: Vec<u8>,
}

#[derive(Clone)]
pub enum Act {
    Send(Vec<u8>),
    /// In milliseconds. Like a real unit, the wire answers nothing else meanwhile.
    Pause(u64),
    HangUp,
    /// Keeps the connection, and never answers on it again.
    Freeze,
    /// A datagram that the network holds up until the next request has come.
    Delay(Vec<u8>),
    /// A datagram from another port than the device's.
    SendFromElsewhere(Vec<u8>),
}

type Fault = Box<dyn FnMut(Exchange) -> Vec<Act> + Send>;

#[derive(Default)]
pub struct State {
    pub devices: BTreeMap<u8, Device>,
    pub connections: usize,
    /// Before each request that followed a reply: its unit, and the silence.
    pub silences: Vec<(u8, Duration)>,
    /// Closes a new connection while another is open.
    pub takes_one_client: bool,
    /// Ignores requests that come this soon after connecting.
    pub deaf_for: Duration,
    /// Expects the checksum's bytes the other way round.
    pub swapped_requests: bool,
    open_connections: usize,
    requests: usize,
    fault: Option<Fault>,
    /// Serving threads end when this changes.
    plugging: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Serial,
    Tcp,
    Udp,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    Rtu,
    Ascii,
    Tcp,
}

pub struct Wire {
    transport: Transport,
    framing: Framing,
    state: Arc<Mutex<State>>,
    address: Option<SocketAddr>,
    folder: tempfile::TempDir,
}

impl Wire {
    pub fn serial(devices: impl IntoIterator<Item = (u8, Device)>) -> Self {
        Self::new(Transport::Serial, Framing::Rtu, devices)
    }

    pub fn tcp(devices: impl IntoIterator<Item = (u8, Device)>) -> Self {
        Self::new(Transport::Tcp, Framing::Tcp, devices)
    }

    pub fn rtu_over_tcp(devices: impl IntoIterator<Item = (u8, Device)>) -> Self {
        Self::new(Transport::Tcp, Framing::Rtu, devices)
    }

    pub fn new(
        transport: Transport,
        framing: Framing,
        devices: impl IntoIterator<Item = (u8, Device)>,
    ) -> Self {
        let state = State { devices: devices.into_iter().collect(), ..State::default() };
        let mut wire = Self {
            transport,
            framing,
            state: Arc::new(state.into()),
            address: None,
            folder: tempfile::tempdir().unwrap(),
        };
        wire.plug();
        wire
    }

    /// The port's path, or `host:port`.
    pub fn address(&self) -> String {
        self.address
            .map_or_else(|| self.port().display().to_string(), |address| address.to_string())
    }

    fn port(&self) -> PathBuf {
        self.folder.path().join("ttyUSB0")
    }

    /// A `[[bus]]` section for it, to which more keys and the devices can be added.
    pub fn bus(&self, name: &str) -> String {
        let (key, framing) = match (self.transport, self.framing) {
            (Transport::Tcp, Framing::Rtu) => ("rtu_over_tcp", ""),
            (Transport::Udp, Framing::Rtu) => ("udp", "framing = \"rtu\"\n"),
            (transport, framing) => (
                ["serial", "tcp", "udp"][transport as usize],
                if framing == Framing::Ascii { "framing = \"ascii\"\n" } else { "" },
            ),
        };
        let baud = if self.framing == Framing::Tcp { "" } else { "baud = 115200\n" };
        format!("[[bus]]\nname = \"{name}\"\n{key} = \"{}\"\n{framing}{baud}", self.address())
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn device<T>(&self, unit: u8, use_it: impl FnOnce(&mut Device) -> T) -> T {
        use_it(self.state().devices.get_mut(&unit).unwrap())
    }

    /// From now on, `fault` says what the wire carries in place of each reply.
    pub fn fault(&self, fault: impl FnMut(Exchange) -> Vec<Act> + Send + 'static) {
        self.state().fault = Some(Box::new(fault));
    }

    pub fn mend(&self) {
        self.state().fault = None;
    }

    pub fn unplug(&self) {
        let _ = fs::remove_file(self.port());
        self.state.lock().unwrap_or_else(|poison| poison.into_inner()).plugging += 1;
    }

    /// Comes back under the same path or port.
    pub fn plug(&mut self) {
        let server = Server {
            transport: self.transport,
            framing: self.framing,
            state: self.state.clone(),
            plugging: self.state().plugging,
        };
        if self.transport == Transport::Serial {
            let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
            grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
            let mut settings = tcgetattr(&master).unwrap();
            cfmakeraw(&mut settings);
            tcsetattr(&master, SetArg::TCSANOW, &settings).unwrap();
            std::os::unix::fs::symlink(ptsname_r(&master).unwrap(), self.port()).unwrap();
            spawn(move || server.serve(File::from(OwnedFd::from(master))));
        } else if self.transport == Transport::Udp {
            let address = self.address.unwrap_or(([127, 0, 0, 1], 0).into());
            let socket = super::eventually("the port to be free", || UdpSocket::bind(address).ok());
            self.address = socket.local_addr().ok();
            spawn(move || server.serve_datagrams(&socket));
        } else {
            let address = self.address.unwrap_or(([127, 0, 0, 1], 0).into());
            let listener =
                super::eventually("the port to be free", || TcpListener::bind(address).ok());
            self.address = listener.local_addr().ok();
            spawn(move || server.accept(&listener));
        }
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.unplug();
    }
}

#[derive(Clone)]
struct Server {
    transport: Transport,
    framing: Framing,
    state: Arc<Mutex<State>>,
    plugging: u64,
}

impl Server {
    /// Returns false once the wire is unplugged.
    fn await_input(&self, source: &impl AsFd) -> bool {
        while self.state.lock().is_ok_and(|state| state.plugging == self.plugging) {
            if poll(&mut [PollFd::new(source.as_fd(), PollFlags::POLLIN)], 20u8)
                .is_ok_and(|ready| ready > 0)
            {
                return true;
            }
        }
        false
    }

    fn accept(&self, listener: &TcpListener) {
        while self.await_input(listener) {
            let Ok((stream, _)) = listener.accept() else { continue };
            let mut state = self.state.lock().unwrap();
            state.connections += 1;
            if !state.takes_one_client || state.open_connections == 0 {
                state.open_connections += 1;
                stream.set_nodelay(true).unwrap();
                let server = self.clone();
                spawn(move || {
                    server.serve(stream);
                    server
                        .state
                        .lock()
                        .into_iter()
                        .for_each(|mut state| state.open_connections -= 1);
                });
            }
        }
    }

    fn serve(&self, mut stream: impl Read + Write + AsFd) {
        let (opened, mut pending, mut chunk) = (Instant::now(), Vec::new(), [0; 512]);
        let (mut last_sent, mut frozen) = (None::<Instant>, false);
        while self.await_input(&stream) {
            match stream.read(&mut chunk) {
                Ok(count @ 1..) => pending.extend(&chunk[..count]),
                // A pseudo-terminal reads as an error while nobody has its other end open.
                _ if self.transport == Transport::Serial => sleep(Duration::from_millis(5)),
                _ => return,
            }
            let silence = last_sent.take().map(|sent| sent.elapsed());
            while let Some(length) =
                self.frame_length(&pending).filter(|&length| length <= pending.len())
            {
                let request: Vec<_> = pending.drain(..length).collect();
                for act in if frozen { Vec::new() } else { self.respond(request, silence, opened) }
                {
                    match act {
                        Act::Send(bytes) => {
                            last_sent = Some(Instant::now()).filter(|_| !bytes.is_empty());
                            let _ = stream.write_all(&bytes);
                        }
                        Act::Pause(ms) => sleep(Duration::from_millis(ms)),
                        Act::HangUp => return,
                        Act::Freeze => frozen = true,
                        Act::Delay(_) | Act::SendFromElsewhere(_) => panic!("that needs UDP"),
                    }
                }
            }
        }
    }

    fn serve_datagrams(&self, socket: &UdpSocket) {
        let (opened, mut delayed, mut request) =
            (Instant::now(), Vec::<(Vec<u8>, SocketAddr)>::new(), [0; 1024]);
        while self.await_input(socket) {
            let (length, client) = socket.recv_from(&mut request).unwrap();
            for (datagram, earlier_client) in delayed.drain(..) {
                socket.send_to(&datagram, earlier_client).unwrap();
            }
            for act in self.respond(request[..length].into(), None, opened) {
                match act {
                    Act::Send(bytes) => drop(socket.send_to(&bytes, client).unwrap()),
                    Act::Delay(bytes) => delayed.push((bytes, client)),
                    Act::SendFromElsewhere(bytes) => {
                        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&bytes, client).unwrap();
                    }
                    Act::Pause(ms) => sleep(Duration::from_millis(ms)),
                    Act::HangUp | Act::Freeze => panic!("that needs a connection"),
                }
            }
        }
    }

    fn frame_length(&self, bytes: &[u8]) -> Option<usize> {
        Some(match (self.framing, *bytes.get(1)?) {
            (Framing::Ascii, _) => 1 + bytes.iter().position(|&byte| byte == b'\n')?,
            (Framing::Tcp, _) => 6 + usize::from(*bytes.get(5)?),
            (_, 0x41) => 5 + 3 * usize::from(*bytes.get(2)?),
            (_, 15 | 16) => 9 + usize::from(*bytes.get(6)?),
            _ => 8,
        })
    }

    fn respond(&self, request: Vec<u8>, silence: Option<Duration>, opened: Instant) -> Vec<Act> {
        let mut state = self.state.lock().unwrap();
        let body = &match self.framing {
            Framing::Tcp => request[6..].to_vec(),
            Framing::Rtu => request[..request.len() - 2].to_vec(),
            Framing::Ascii => {
                let byte =
                    |pair| u8::from_str_radix(&String::from_utf8_lossy(pair), 16).unwrap_or(0);
                request
                    .get(1..request.len().saturating_sub(4))
                    .unwrap_or_default()
                    .chunks(2)
                    .map(byte)
                    .collect()
            }
        };
        let seal = if self.framing == Framing::Ascii { with_lrc } else { with_crc };
        let mut sealed = seal(body);
        if state.swapped_requests {
            sealed.swap(body.len(), body.len() + 1);
        }
        if (self.framing != Framing::Tcp && sealed != request) || opened.elapsed() < state.deaf_for
        {
            return Vec::new();
        }
        let (unit, function, address) = (body[0], body[1], u16::from_be_bytes([body[2], body[3]]));
        state.silences.extend(silence.map(|silence| (unit, silence)));
        let latency =
            state.devices.get(&unit).map_or(0, |device| device.latency.as_millis() as u64);
        let reply = state.devices.get_mut(&unit).and_then(|device| device.answer(&body[1..])).map(
            |answer| match self.framing {
                Framing::Tcp => [&request[..5], &[answer.len() as u8 + 1, unit], &answer].concat(),
                _ => seal(&[&[unit], &answer[..]].concat()),
            },
        );
        state.requests += 1;
        let exchange = Exchange {
            number: state.requests - 1,
            unit,
            function,
            address,
            request,
            reply: reply.unwrap_or_default(),
        };
        match &mut state.fault {
            Some(fault) => fault(exchange),
            None => vec![Act::Pause(latency), Act::Send(exchange.reply)],
        }
    }
}
