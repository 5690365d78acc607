//! Looks up host names, one lookup at a time for each name, and keeps the last answer.
//!
//! The system's resolver can block for minutes and cannot be interrupted. So a lookup has a thread
//! of its own, which nothing waits for, and never one of the runtime's pool.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::LazyLock;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use crate::model::{Shared, brief};
use crate::throttle::Throttle;

/// Enough for two name servers that are down, at the resolver's usual 5 s each.
const PATIENCE: Duration = Duration::from_secs(12);
/// With an earlier answer at hand, which may by now be another device's address.
const PATIENCE_FOR_NEWS: Duration = Duration::from_secs(3);
/// The same, if the last lookup took longer than that.
const PATIENCE_WITH_SLOW_DNS: Duration = Duration::from_millis(500);

static NAMES: LazyLock<Names> = LazyLock::new(|| Names::new(ask_the_system));

/// The addresses of `host:port`, at least one. The error says what is wrong and what to try.
pub(crate) async fn lookup(address: &str) -> Result<Found, String> {
    NAMES.lookup(address).await
}

#[derive(Default)]
pub(crate) struct Found {
    pub addresses: Vec<SocketAddr>,
    /// Its lookup was still running, so `addresses` are from an earlier one.
    unconfirmed: Option<watch::Receiver<Name>>,
}

impl Found {
    fn literal(address: SocketAddr) -> Self {
        Self { addresses: vec![address], unconfirmed: None }
    }

    /// The lookup that was not waited for has shown that the host has moved.
    pub fn is_outdated(&self) -> bool {
        let Some(name) = self.unconfirmed.as_ref().map(watch::Receiver::borrow) else {
            return false;
        };
        let is_gone = |old: &SocketAddr| name.addresses.iter().all(|new| new.ip() != old.ip());
        self.addresses.iter().any(is_gone)
    }
}

fn ask_the_system(host: String, lookup: Lookup) -> io::Result<()> {
    let ask = move || {
        let found = (host.as_str(), 0).to_socket_addrs();
        lookup.finish(found.map(Vec::from_iter).unwrap_or_default());
    };
    std::thread::Builder::new().name("lookup".into()).spawn(ask).map(drop)
}

/// Begins a lookup, and returns at once.
type Resolver = dyn Fn(String, Lookup) -> io::Result<()> + Send + Sync;

struct Names {
    resolver: Box<Resolver>,
    known: Shared<HashMap<String, watch::Sender<Name>>>,
}

#[derive(Default)]
struct Name {
    /// From the last lookup that found any.
    addresses: Vec<SocketAddr>,
    /// Of the lookup that is running.
    began: Option<Instant>,
    has_failed: bool,
    was_slow: bool,
    warnings: Throttle,
}

/// A lookup that is running. However it ends, the next may then begin.
struct Lookup(watch::Sender<Name>);

impl Lookup {
    fn finish(self, addresses: Vec<SocketAddr>) {
        self.0.send_modify(|name| {
            name.has_failed = addresses.is_empty();
            if !name.has_failed {
                name.addresses = addresses;
            }
        });
    }
}

impl Drop for Lookup {
    fn drop(&mut self) {
        self.0.send_modify(|name| {
            name.was_slow =
                name.began.take().is_some_and(|began| began.elapsed() > PATIENCE_FOR_NEWS);
        });
    }
}

impl Name {
    fn patience(&self) -> Duration {
        if self.addresses.is_empty() {
            PATIENCE
        } else if self.was_slow {
            PATIENCE_WITH_SLOW_DNS
        } else {
            PATIENCE_FOR_NEWS
        }
    }
}

impl Names {
    fn new(resolver: impl Fn(String, Lookup) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { resolver: Box::new(resolver), known: Shared::default() }
    }

    async fn lookup(&self, address: &str) -> Result<Found, String> {
        if let Ok(literal) = address.parse() {
            return Ok(Found::literal(literal));
        }
        let Some((host, port)) = split(address) else {
            return Err(format!("{address} is not a host and a port"));
        };
        if let Ok(literal) = host.parse::<IpAddr>() {
            return Ok(Found::literal(SocketAddr::new(literal, port)));
        }
        let name = self.known.lock().entry(host.to_lowercase()).or_default().clone();
        let (began, refusal) = self.begin_or_join(host, &name);
        let deadline = began + name.borrow().patience();
        let mut changes = name.subscribe();
        let ended = changes.wait_for(|name| name.began != Some(began));
        let has_ended = timeout_at(deadline, ended).await.is_ok();

        let mut addresses = name.borrow().addresses.clone();
        addresses.iter_mut().for_each(|address| address.set_port(port));
        let Some(first) = addresses.first() else {
            return Err(match refusal {
                Some(error) => format!("cannot look up the name in {address}: {error}"),
                None if has_ended => {
                    format!("the name in {address} does not resolve; check it, and DNS")
                }
                None => {
                    format!(
                        "the name in {address} does not resolve in {}; check DNS",
                        brief(PATIENCE)
                    )
                }
            });
        };
        name.send_modify(|name| {
            let is_stuck = !has_ended && began.elapsed() > PATIENCE;
            if (name.has_failed || is_stuck) && name.warnings.admit().is_some() {
                warn!("{host} no longer resolves, so its last address, {}, is used", first.ip());
            }
        });
        Ok(Found { addresses, unconfirmed: (!has_ended).then_some(changes) })
    }

    /// When the name's running lookup began, and the error if none could be begun.
    fn begin_or_join(
        &self,
        host: &str,
        name: &watch::Sender<Name>,
    ) -> (Instant, Option<io::Error>) {
        let (now, mut running) = (Instant::now(), None);
        name.send_modify(|name| {
            running = name.began;
            name.began = running.or(Some(now));
        });
        match running {
            Some(began) => (began, None),
            None => (now, (self.resolver)(host.into(), Lookup(name.clone())).err()),
        }
    }
}

fn split(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::time::{sleep, timeout};

    use super::*;

    #[derive(Default)]
    struct Dns {
        takes: Duration,
        /// The last byte of the address.
        answer: Option<u8>,
        lookups: usize,
    }

    fn names(seconds: u64, answer: Option<u8>) -> (Names, Arc<Shared<Dns>>) {
        let takes = Duration::from_secs(seconds);
        let dns = Arc::new(Shared::new(Dns { takes, answer, lookups: 0 }));
        let shared = Arc::clone(&dns);
        let names = Names::new(move |_, lookup| {
            let mut dns = shared.lock();
            dns.lookups += 1;
            let Dns { takes, answer, .. } = *dns;
            tokio::spawn(async move {
                sleep(takes).await;
                lookup.finish(Vec::from_iter(answer.map(|last| ([127, 0, 0, last], 0).into())));
            });
            Ok(())
        });
        (names, dns)
    }

    /// The first address or the error, and the milliseconds that it took.
    async fn ask(names: &Names, address: &str) -> String {
        let began = Instant::now();
        let found = names.lookup(address).await.map(|found| found.addresses[0].to_string());
        format!("{} after {}", found.unwrap_or_else(|error| error), began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_literal_address_needs_no_lookup() {
        let (names, dns) = names(5, None);
        assert_eq!(ask(&names, "127.0.0.9:502").await, "127.0.0.9:502 after 0");
        assert_eq!(ask(&names, "[::1]:502").await, "[::1]:502 after 0");
        assert_eq!(ask(&names, "::1:502").await, "[::1]:502 after 0");
        assert_eq!(dns.lock().lookups, 0);
    }

    #[tokio::test(start_paused = true)]
    async fn all_who_want_a_name_share_one_slow_lookup() {
        let (names, dns) = names(5, Some(1));
        let (bus, broker) = tokio::join!(ask(&names, "plc:502"), ask(&names, "PLC:1883"));
        assert_eq!([bus, broker], ["127.0.0.1:502 after 5000", "127.0.0.1:1883 after 5000"]);
        assert_eq!(dns.lock().lookups, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_lookup_that_hangs_is_waited_for_once_and_its_late_answer_is_kept() {
        let (names, dns) = names(100, Some(1));
        assert!(timeout(Duration::from_secs(2), ask(&names, "plc:502")).await.is_err());
        let stuck = "the name in plc:502 does not resolve in 12 s; check DNS";
        assert_eq!(ask(&names, "plc:502").await, format!("{stuck} after 10000"));
        assert_eq!(ask(&names, "plc:502").await, format!("{stuck} after 0"));
        dns.lock().takes = Duration::ZERO;
        assert_eq!(ask(&names, "other:502").await, "127.0.0.1:502 after 0");
        assert_eq!(dns.lock().lookups, 2);
        dns.lock().takes = Duration::from_secs(100);
        sleep(Duration::from_secs(100)).await;
        assert_eq!(ask(&names, "plc:502").await, "127.0.0.1:502 after 500");
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_address_outlasts_dns_and_a_move_is_followed() {
        let (names, dns) = names(0, None);
        assert!(ask(&names, "plc:502").await.contains("does not resolve; check it, and DNS"));
        for (answer, used) in [(Some(1), 1), (None, 1), (Some(2), 2)] {
            dns.lock().answer = answer;
            assert_eq!(ask(&names, "plc:502").await, format!("127.0.0.{used}:502 after 0"));
        }
        *dns.lock() = Dns { takes: Duration::from_secs(5), answer: Some(3), lookups: 0 };
        assert_eq!(ask(&names, "plc:502").await, "127.0.0.2:502 after 3000");
        assert_eq!(ask(&names, "plc:502").await, "127.0.0.2:502 after 0");
        sleep(Duration::from_secs(5)).await;
        assert_eq!(ask(&names, "plc:502").await, "127.0.0.3:502 after 500");
    }

    #[tokio::test(start_paused = true)]
    async fn a_move_is_waited_for_or_else_outdates_the_address_that_was_used() {
        let (names, dns) = names(2, Some(1));
        names.lookup("plc:502").await.unwrap();
        dns.lock().answer = Some(2);
        assert_eq!(ask(&names, "plc:502").await, "127.0.0.2:502 after 2000");
        for (answer, has_moved) in [(Some(2), false), (None, false), (Some(3), true)] {
            *dns.lock() = Dns { takes: Duration::from_secs(5), answer, lookups: 0 };
            let found = names.lookup("plc:502").await.unwrap();
            assert!(!found.is_outdated());
            sleep(Duration::from_secs(6)).await;
            assert_eq!(found.is_outdated(), has_moved);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_lookup_that_cannot_begin_does_not_block_the_next() {
        let names = Names::new(|_, _| Err(io::Error::other("no thread")));
        for _ in 0..2 {
            let failed = ask(&names, "plc:502").await;
            assert_eq!(failed, "cannot look up the name in plc:502: no thread after 0");
        }
    }
}
