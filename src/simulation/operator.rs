//! One run: daemons and single commands follow each other among the faults, and then comes a calm.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, timeout};

use super::caller::Caller;
use super::host::{Host, run_process, sleep};
use super::report::{Report, Violation};
use super::site::Site;
use super::timeline::Millis;
use super::world::{Subscription, World};
use crate::config::Config;
use crate::daemon::{Gateway, Role};

/// The longest outage and the last order are over by then.
const SETTLING: Millis = 25_000;
/// An empty slot and a refused address are each tried again within a minute.
const LONGEST_RECOVERY: Millis = 150_000;
/// A process that is still there after this long hangs.
const LONGEST_LIFE: Duration = Duration::from_secs(900);

pub fn run(seed: u64, is_traced: bool) -> Report {
    // The gateway's own dice.
    fastrand::seed(seed);
    let mut dice = Rng::with_seed(seed);
    let mut world = World::new(dice.fork(), is_traced);
    let site = Site::new(&mut world);
    let world = Arc::new(Mutex::new(world));
    for processes_left in (0..dice.u8(4..14)).rev() {
        run_process(&world, async |host| {
            let mut operator = Operator { host: host.clone(), site: &site, dice: dice.fork() };
            let life = async {
                if processes_left == 0 {
                    operator.last_daemon().await
                } else {
                    operator.any_process().await
                }
            };
            if timeout(LONGEST_LIFE, life).await.is_err() {
                let words = "a stop, a reload or a command hangs".into();
                host.with(|world| world.time.violation(Violation::PollingStopped, words)).await;
            }
        });
        let longest_pause = dice.choice([20, 20, 500, 15_000]).unwrap();
        let mut world = world.lock().unwrap();
        let next_start = world.time.now + dice.u64(1..longest_pause);
        world.run_until(next_start);
    }
    std::mem::take(&mut world.lock().unwrap().time.report)
}

struct Operator<'a> {
    host: Host,
    site: &'a Site,
    dice: Rng,
}

impl Operator<'_> {
    async fn any_process(&mut self) {
        let role =
            self.dice.choice([Role::Daemon, Role::Daemon, Role::Reader, Role::Writer]).unwrap();
        let life = if role == Role::Daemon { self.dice.u64(500..30_000) } else { 1500 };
        if self.dice.u8(..5) < 2 {
            tokio::spawn(kill(self.host.clone(), self.dice.fork(), life));
        }
        let mut gateway = self.start(role).await;
        match role {
            Role::Reader => {
                // Ctrl-C, unless it has finished.
                let patience = Duration::from_millis(self.dice.u64(..life * 2));
                let _ = timeout(patience, self.caller(&gateway).read()).await;
            }
            Role::Writer => self.caller(&gateway).order().await,
            _ => {
                self.operate(&mut gateway, life).await;
                self.maybe_begin_order(&gateway).await;
            }
        }
        self.host.note("the process is told to stop").await;
        gateway.stop().await;
    }

    /// The daemon that has been through the faults must recover, with no restart to help it.
    async fn last_daemon(&mut self) {
        let mut gateway = self.start(Role::Daemon).await;
        let (before, after) = (self.dice.u64(..20_000), self.dice.u64(..20_000));
        self.operate(&mut gateway, before).await;
        gateway.reload(self.config(true).await).await;
        self.use_as_it_is(&gateway, after).await;
        self.await_recovery().await;
        gateway.stop().await;
    }

    async fn await_recovery(&self) {
        self.host.note("the faults stop").await;
        self.host.with(|world| world.time.is_calm = true).await;
        sleep(SETTLING).await;
        let since = self.host.with(|world| world.time.now).await;
        let is_over = |World { checks, devices, time, .. }: &mut World| {
            let outstanding = checks.outstanding(devices, since);
            if time.now < since + LONGEST_RECOVERY {
                return outstanding.is_empty();
            }
            outstanding.into_iter().for_each(|left| time.violation(left.kind, left.words));
            true
        };
        while !self.host.with(is_over).await {
            sleep(2000).await;
        }
    }

    async fn start(&mut self, role: Role) -> Gateway {
        self.host.note(&format!("a process starts as {role:?}")).await;
        let is_daemon = role == Role::Daemon;
        let (gateway, updates) = Gateway::start_as(self.config(!is_daemon).await, role).unwrap();
        let subscription = Subscription { updates, is_daemon };
        self.host.with(|world| world.subscription = Some(subscription)).await;
        // The world takes its updates whenever it is looked at.
        let (host, mut updates) = (self.host.clone(), gateway.subscribe());
        tokio::spawn(async move {
            while updates.recv().await.is_ok() {
                host.with(|_| ()).await;
            }
        });
        if is_daemon {
            tokio::spawn(self.caller(&gateway).catch_up());
        }
        gateway
    }

    async fn config(&mut self, is_complete: bool) -> Config {
        self.host.with(|world| self.site.new_config(world, &mut self.dice, is_complete)).await
    }

    fn caller(&mut self, gateway: &Gateway) -> Caller {
        let controller = gateway.controller().clone();
        Caller { host: self.host.clone(), controller, dice: self.dice.fork() }
    }

    /// Uses the daemon, and reloads it now and then.
    async fn operate(&mut self, gateway: &mut Gateway, mut time: Millis) {
        loop {
            let until_reload = self.dice.u64(..25_000);
            self.use_as_it_is(gateway, until_reload.min(time)).await;
            if until_reload >= time {
                return;
            }
            time -= until_reload;
            self.maybe_begin_order(gateway).await;
            gateway.reload(self.config(false).await).await;
            self.host.note("the reload is done").await;
        }
    }

    async fn use_as_it_is(&mut self, gateway: &Gateway, time: Millis) {
        let end = Instant::now() + Duration::from_millis(time);
        while Instant::now() < end {
            match self.dice.u8(..40) {
                0 => self.stall(gateway).await,
                1..8 => drop(tokio::spawn(self.caller(gateway).read())),
                _ => drop(tokio::spawn(self.caller(gateway).order())),
            }
            sleep(self.dice.u64(..2500)).await;
        }
    }

    /// The process stands still, as under SIGSTOP, while the world goes on.
    async fn stall(&mut self, gateway: &Gateway) {
        self.maybe_begin_order(gateway).await;
        self.host.with(|world| world.time.fault(1.0, "the process stalls")).await;
        tokio::time::advance(Duration::from_millis(self.dice.u64(100..15_000))).await;
    }

    /// Often lets what comes next fall in the middle of an order, where it can do most harm.
    async fn maybe_begin_order(&mut self, gateway: &Gateway) {
        if self.dice.bool() {
            tokio::spawn(self.caller(gateway).order());
            if self.dice.bool() {
                let _ = timeout(Duration::from_secs(2), self.host.next_write()).await;
            }
            sleep(self.dice.u64(..60)).await;
        }
    }
}

async fn kill(host: Host, mut dice: Rng, within: Millis) {
    sleep(dice.u64(..within)).await;
    match dice.u8(..3) {
        0 => return host.kill_after_next_disk_job(),
        1 => {
            host.next_write().await;
            sleep(dice.u64(..50)).await;
        }
        _ => {}
    }
    host.end("is killed");
}
