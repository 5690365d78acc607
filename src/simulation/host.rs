//! The machine under one process of the gateway: its clock, its ports, its disk and its death.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::line::{Call, Kind, Transport};
use super::timeline::Millis;
use super::world::{Listener, World};
use crate::seams::{self, Calls, Machine, SimulatedPort};

pub async fn sleep(time: Millis) {
    tokio::time::sleep(Duration::from_millis(time)).await;
}

#[derive(Clone)]
pub struct Host(Arc<Process>);

struct Process {
    world: Arc<Mutex<World>>,
    number: u64,
    /// The same moment by tokio's clock and by the world's.
    began: Instant,
    began_at: Millis,
    /// From then on, nothing that the process does reaches the world.
    ended: CancellationToken,
    dies_after_disk_job: AtomicBool,
    write_has_left: Notify,
}

/// Runs `main` on a runtime of its own, whose end takes every task and queued job with it.
pub fn run_process(world: &Arc<Mutex<World>>, main: impl AsyncFnOnce(Host)) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().start_paused(true).build().unwrap().block_on(async {
        let host = Host::new(world);
        seams::install(Some(Arc::new(host.clone())));
        tokio::select! {
            biased;
            () = host.0.ended.cancelled() => {}
            () = main(host.clone()) => host.end("exits"),
        }
    });
    seams::install(None);
}

impl Host {
    fn new(shared: &Arc<Mutex<World>>) -> Self {
        let World { time, checks, devices, .. } = &mut *shared.lock().unwrap();
        time.report.counts.processes += 1;
        checks.values.note_new_process(devices, time.now);
        Self(Arc::new(Process {
            world: Arc::clone(shared),
            number: time.report.counts.processes,
            began: Instant::now(),
            began_at: time.now,
            ended: CancellationToken::new(),
            dies_after_disk_job: false.into(),
            write_has_left: Notify::new(),
        }))
    }

    /// The world as it is now, unless the process has ended.
    fn enter(&self) -> Option<MutexGuard<'_, World>> {
        if self.0.ended.is_cancelled() {
            return None;
        }
        // A panic has poisoned it for the run's own thread, which reports that.
        let mut world = self.0.world.lock().unwrap_or_else(PoisonError::into_inner);
        world.run_until(self.0.began_at + self.0.began.elapsed().as_millis() as Millis);
        Some(world)
    }

    /// Never returns in a process that has ended.
    pub async fn with<T>(&self, act: impl FnOnce(&mut World) -> T) -> T {
        let result = self.enter().map(|mut world| act(&mut world));
        match result {
            Some(result) => result,
            None => std::future::pending().await,
        }
    }

    pub async fn note(&self, words: &str) {
        self.with(|world| world.time.note(format_args!("{words}"))).await;
    }

    /// Leaves only what the kernel does: it closes the ports.
    pub fn end(&self, how: &str) {
        let Some(mut world) = self.enter() else { return };
        self.0.ended.cancel();
        let World { time, lines, disk, checks, subscription, listeners, .. } = &mut *world;
        time.note(format_args!("the process {how}"));
        *subscription = None;
        listeners.clear();
        checks.orders.note_end_of_process(time.now);
        checks.alarms.note_end_of_process(disk, time.now);
        disk.end_job(time.now);
        for line in lines {
            line.calls.clear();
            (0..line.connections.len()).for_each(|connection| line.close(connection));
        }
    }

    /// The job is then on disk, and nobody has heard that it is.
    pub fn kill_after_next_disk_job(&self) {
        self.0.dies_after_disk_job.store(true, Ordering::Relaxed);
    }

    pub async fn next_write(&self) {
        self.0.write_has_left.notified().await;
    }

    /// Accepts the calls that have come in to this address.
    async fn take_calls(&self, address: SocketAddr) -> Vec<(Port, SocketAddr)> {
        let take = |world: &mut World| {
            let mut accepted = Vec::new();
            for line in &mut world.lines {
                if line.modem.as_ref().is_some_and(|modem| modem.dials == address) {
                    for Call { connection, caller } in line.calls.drain(..) {
                        let port = Port {
                            host: self.clone(),
                            line: line.index,
                            connection,
                            kind: line.kind,
                        };
                        accepted.push((port, (caller, 40_000).into()));
                    }
                }
            }
            accepted
        };
        self.with(take).await
    }
}

impl Machine for Host {
    fn open(&self, address: String) -> BoxFuture<'static, Result<Box<dyn SimulatedPort>, String>> {
        let host = self.clone();
        Box::pin(async move {
            let find =
                |world: &mut World| world.lines.iter().position(|line| line.address() == address);
            let line = host.with(find).await.unwrap();
            let kind = host.with(|world| world.lines[line].kind).await;
            loop {
                sleep(2).await;
                let open =
                    |world: &mut World| world.lines[line].open(host.0.number, world.time.now);
                if let Some(opened) = host.with(open).await {
                    let port = Port { host, line, connection: opened?, kind };
                    return Ok(Box::new(port) as Box<dyn SimulatedPort>);
                }
                // The connection is asked for again.
                sleep(1000).await;
            }
        })
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Calls> {
        let (host, (sender, calls)) = (self.clone(), mpsc::unbounded_channel());
        let listener = Listener { address, process: self.0.number };
        tokio::spawn(async move {
            host.with(|world| world.listeners.push(listener)).await;
            while !sender.is_closed() {
                sleep(20).await;
                for (port, caller) in host.take_calls(address).await {
                    drop(sender.send((Box::new(port) as Box<dyn SimulatedPort>, caller)));
                }
            }
            let close = |World { listeners, .. }: &mut World| {
                listeners.remove(listeners.iter().position(|open| *open == listener).unwrap())
            };
            host.with(close).await;
        });
        Ok(calls)
    }

    fn use_disk<'a>(&'a self, job: Box<dyn FnOnce() + Send + 'a>) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            sleep(self.with(|world| world.disk.begin_job(&mut world.time)).await).await;
            self.with(|world| world.disk.end_job(world.time.now)).await;
            self.note("the store does a job").await;
            job();
            if self.0.dies_after_disk_job.load(Ordering::Relaxed) {
                self.end("is killed");
            }
        })
    }
}

struct Port {
    host: Host,
    line: usize,
    connection: usize,
    kind: Kind,
}

impl Port {
    fn enter(&self) -> io::Result<MutexGuard<'_, World>> {
        self.host.enter().ok_or(io::ErrorKind::BrokenPipe.into())
    }
}

impl SimulatedPort for Port {
    fn is_serial(&self) -> bool {
        self.kind.is_serial()
    }

    fn is_datagram(&self) -> bool {
        self.kind.transport == Transport::Udp
    }

    fn change_source_port(&mut self) {
        let Some(mut world) = self.host.enter().filter(|_| self.is_datagram()) else { return };
        let World { lines, time, .. } = &mut *world;
        lines[self.line].close(self.connection);
        self.connection = lines[self.line].add_connection(self.host.0.number, time.now);
    }

    fn has_unacknowledged(&self) -> bool {
        self.enter().is_ok_and(|world| {
            !world.lines[self.line].connections[self.connection].unsent.is_empty()
        })
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        let is_write = self.enter()?.send(self.line, self.connection, frame)?;
        if is_write {
            self.host.0.write_has_left.notify_waiters();
        }
        Ok(())
    }

    fn receive<'a>(&'a mut self, buffer: &'a mut Vec<u8>) -> BoxFuture<'a, io::Result<usize>> {
        Box::pin(async move {
            let (line, connection) = (self.line, self.connection);
            loop {
                match self.host.with(|world| world.read(line, connection)).await {
                    Ok(bytes) => {
                        buffer.extend(&bytes);
                        return Ok(bytes.len());
                    }
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    Err(error) => return Err(error),
                }
                sleep(self.host.with(|world| world.time.next_due() - world.time.now).await).await;
            }
        })
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.enter()?.read(self.line, self.connection)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }

    fn reset_on_close(&mut self) {
        if let Ok(mut world) = self.enter() {
            world.lines[self.line].connections[self.connection].resets_on_close = true;
        }
    }

    fn discard_unsent(&mut self) {
        if let (true, Ok(mut world)) = (self.is_serial(), self.enter()) {
            world.lines[self.line].connections[self.connection].unsent.clear();
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        if let Ok(mut world) = self.enter() {
            world.time.note(format_args!("line {}.{} is closed", self.line, self.connection));
            world.lines[self.line].close(self.connection);
        }
    }
}
