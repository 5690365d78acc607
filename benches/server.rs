//! A Modbus TCP server that costs next to nothing, and whose values change with every request.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use crate::support::{Site, device};

const PROFILE: &str = "name = 'hundred'\npoint = [{ name = 'voltage', address = 0, count = 100, scale = 0.1, unit = 'V' }]";

pub struct Server {
    pub port: String,
    served: Arc<AtomicU64>,
}

impl Server {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        // The standard library's backlog is too short for a thousand clients at once.
        nix::sys::socket::listen(&listener, nix::sys::socket::Backlog::MAXCONN).unwrap();
        let server = Self {
            port: listener.local_addr().unwrap().port().to_string(),
            served: Arc::default(),
        };
        let served = Arc::clone(&server.served);
        spawn(move || {
            for stream in listener.incoming().flatten() {
                let served = Arc::clone(&served);
                spawn(move || serve(stream, &served));
            }
        });
        server
    }

    pub fn served(&self) -> u64 {
        self.served.load(Ordering::Relaxed)
    }

    /// Requests a second.
    pub fn rate_over(&self, time: Duration) -> f64 {
        let (before, began) = (self.served(), Instant::now());
        sleep(time);
        (self.served() - before) as f64 / began.elapsed().as_secs_f64()
    }

    /// Devices of 100 scaled points, each with a connection of its own.
    pub fn buses(&self, devices: usize, interval: &str) -> String {
        let bus = |number| {
            let device = device(&format!("meter-{number}"), "hundred.toml", 1);
            format!(
                "[[bus]]\nname = 'bus-{number}'\ntcp = '127.0.0.1:{}'\n{device}interval = '{interval}'\n",
                self.port
            )
        };
        (0..devices).map(bus).collect()
    }

    /// With only the outputs given.
    pub fn site(&self, devices: usize, interval: &str, outputs: &str) -> Site {
        let config = format!("state_dir = 'state'\n{}{outputs}", self.buses(devices, interval));
        Site::new("").with("pollgate.toml", &config).with("hundred.toml", PROFILE)
    }
}

fn serve(mut stream: TcpStream, served: &AtomicU64) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut request, mut reply) = ([0; 12], Vec::new());
    loop {
        stream.read_exact(&mut request)?;
        let (count, turn) = (request[11], served.fetch_add(1, Ordering::Relaxed) as u16 % 97);
        reply.clear();
        reply.extend(&request[..5]);
        reply.extend([3 + 2 * count, request[6], request[7], 2 * count]);
        reply.extend(
            (0..u16::from(count)).flat_map(|register| (2200 + register + turn).to_be_bytes()),
        );
        stream.write_all(&reply)?;
    }
}
