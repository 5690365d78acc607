use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender, error::TryRecvError};

use super::*;
use crate::seams::{self, Calls, Machine, SimulatedPort};

type Dialler = UnboundedSender<(Box<dyn SimulatedPort>, SocketAddr)>;

#[derive(Default)]
struct Network {
    listener: Shared<Option<Dialler>>,
    is_port_in_use: AtomicBool,
    is_down: Arc<AtomicBool>,
}

struct Connection {
    from_modem: UnboundedReceiver<Vec<u8>>,
    is_down: Arc<AtomicBool>,
}

/// Dropping it hangs up.
struct Modem(UnboundedSender<Vec<u8>>);

impl Machine for Network {
    fn open(&self, _: String) -> BoxFuture<'static, Result<Box<dyn SimulatedPort>, String>> {
        Box::pin(async { Err("nothing dials out".into()) })
    }

    fn use_disk<'a>(&'a self, job: Box<dyn FnOnce() + Send + 'a>) -> BoxFuture<'a, ()> {
        Box::pin(async { job() })
    }

    fn listen(&self, _: SocketAddr) -> io::Result<Calls> {
        if self.is_port_in_use.load(Ordering::Relaxed) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let (dialler, calls) = mpsc::unbounded_channel();
        *self.listener.lock() = Some(dialler);
        Ok(calls)
    }
}

impl SimulatedPort for Connection {
    fn is_serial(&self) -> bool {
        false
    }

    fn send(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn receive<'a>(&'a mut self, buffer: &'a mut Vec<u8>) -> BoxFuture<'a, io::Result<usize>> {
        Box::pin(async {
            let piece = self.from_modem.recv().await.unwrap_or_default();
            buffer.extend(&piece);
            Ok(piece.len())
        })
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.from_modem.try_recv() {
            Ok(piece) => io::Read::read(&mut &piece[..], buffer),
            Err(TryRecvError::Empty) => Err(io::ErrorKind::WouldBlock.into()),
            Err(TryRecvError::Disconnected) => Ok(0),
        }
    }

    fn reset_on_close(&mut self) {}

    fn discard_unsent(&mut self) {}

    fn has_unacknowledged(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }
}

impl Network {
    fn install() -> Arc<Self> {
        let network = Arc::<Self>::default();
        seams::install(Some(network.clone()));
        network
    }

    /// From 127.0.0.`host`.
    async fn dial(&self, host: u8, greeting: &str) -> Modem {
        pass(1).await;
        let (modem, from_modem) = mpsc::unbounded_channel();
        let connection = Box::new(Connection { from_modem, is_down: self.is_down.clone() });
        let dialler = self.listener.lock().clone().unwrap();
        assert!(dialler.send((connection, ([127, 0, 0, host], 40_000).into())).is_ok());
        let modem = Modem(modem);
        if !greeting.is_empty() {
            modem.send(greeting);
        }
        pass(1).await;
        modem
    }
}

impl Modem {
    fn send(&self, text: &str) {
        self.0.send(text.into()).unwrap();
    }

    fn is_connected(&self) -> bool {
        !self.0.is_closed()
    }
}

async fn pass(milliseconds: u64) {
    sleep(Duration::from_millis(milliseconds)).await;
}

fn bus(greeting: &str, allow_from: &[&str]) -> DialIn {
    let allow_from = allow_from.iter().map(|net| net.parse().unwrap()).collect();
    DialIn::new(&Settings { allow_from, ..Settings::greeted_by(greeting.as_bytes()) })
}

#[tokio::test(start_paused = true)]
async fn a_greeting_in_pieces_reaches_its_bus_though_another_is_its_beginning() {
    let network = Network::install();
    let (one, twelve) = (bus("DTU-1", &[]), bus("DTU-12", &[]));
    let modem = network.dial(1, "DT").await;
    for piece in ["U-1", "2"] {
        pass(1900).await;
        modem.send(piece);
    }
    pass(250).await;
    assert!(twelve.has_call(true) && !one.has_call(false));
    let _modem = network.dial(1, "DTU-1").await;
    pass(2050).await;
    assert!(one.has_call(true));
}

#[tokio::test(start_paused = true)]
async fn strangers_are_turned_away_in_time_and_replace_nobody() {
    let network = Network::install();
    let (ours, _other) = (bus("DTU-1", &["127.0.0.0/30"]), bus("X", &["127.0.0.8/32"]));
    assert!(!network.dial(9, "").await.is_connected());
    drop(network.dial(1, "DTU-1").await);
    let wrong = [network.dial(1, "DTU-13").await, network.dial(8, "DTU-1").await];
    let slow = [network.dial(1, "").await, network.dial(1, "D").await];
    pass(300).await;
    assert!(!wrong.iter().any(Modem::is_connected) && !ours.has_call(false));
    pass(9000).await;
    slow[1].send("T");
    assert!(slow.iter().all(Modem::is_connected));
    pass(1000).await;
    assert!(!slow.iter().any(Modem::is_connected) && !ours.has_call(false));
}

#[tokio::test(start_paused = true)]
async fn a_flood_is_bounded_and_locks_no_modem_out() {
    let network = Network::install();
    let (slow, prompt) = (bus("slow", &[]), bus("prompt", &[]));
    let slow_modem = network.dial(1, "").await;
    let mut flood = Vec::new();
    for count in 0..600 {
        flood.push(network.dial(2, if count == 300 { "prompt" } else { "" }).await);
    }
    slow_modem.send("slow");
    pass(250).await;
    assert!(slow.has_call(true) && prompt.has_call(true));
    assert_eq!(flood.iter().filter(|call| call.is_connected()).count(), 64 + 2);
}

#[tokio::test(start_paused = true)]
async fn a_call_without_a_greeting_waits_until_the_connection_in_use_is_silent() {
    let network = Network::install();
    let mut bus = bus("", &[]);
    let _modem = network.dial(1, "").await;
    let port = bus.take_call().unwrap();
    drop(network.dial(2, "GET /").await);
    assert!(!bus.should_hang_up(&port, true));
    let idler = network.dial(2, "").await;
    assert!(!bus.has_call(true) && !bus.should_hang_up(&port, false));
    pass(66_000).await;
    assert!(!idler.is_connected());
    let _again = network.dial(1, "").await;
    assert!(bus.should_hang_up(&port, true) && bus.has_call(false));
}

#[tokio::test(start_paused = true)]
async fn silent_units_cost_the_modem_its_connection_only_after_ten_minutes() {
    let network = Network::install();
    let mut bus = bus("A", &[]);
    let _modem = network.dial(1, "A\n").await;
    let port = bus.take_call().unwrap();
    for _ in 0..10 {
        assert!(!bus.should_hang_up(&port, true));
        pass(60_000).await;
    }
    assert!(bus.should_hang_up(&port, true));
    network.is_down.store(true, Ordering::Relaxed);
    assert!(!bus.should_hang_up(&port, false));
    assert!(bus.should_hang_up(&port, true));
}

#[tokio::test(start_paused = true)]
async fn a_port_in_use_is_tried_again_and_is_let_go_with_its_last_bus() {
    let network = Network::install();
    network.is_port_in_use.store(true, Ordering::Relaxed);
    let (mut first, second) = (bus("A", &[]), bus("B", &[]));
    pass(5000).await;
    assert!(first.take_call().is_err_and(|fault| fault.contains("another program has the port")));
    network.is_port_in_use.store(false, Ordering::Relaxed);
    pass(500).await;
    drop(first);
    let [a, b] = [network.dial(1, "A\n").await, network.dial(1, "B\n").await];
    pass(250).await;
    assert!(!a.is_connected() && second.has_call(false));
    drop(second);
    pass(1).await;
    assert!(!b.is_connected() && network.listener.lock().as_ref().unwrap().is_closed());
}
