//! Connects to whichever of a host's addresses answers first.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::sleep;

/// An address has this long to itself before the next is tried beside it, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
/// However many addresses there are, the last is tried within this time.
const ALL_TRIED_WITHIN: Duration = Duration::from_secs(1);

/// The caller sets the time limit.
pub(crate) async fn connect(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    first_to_answer(addresses, connect_to).await
}

async fn connect_to(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    // On loopback, a connection to a closed port can be given that very port, and meet itself.
    if stream.local_addr().ok() == stream.peer_addr().ok() {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn first_to_answer<T, Attempt: Future<Output = io::Result<T>>>(
    addresses: &[SocketAddr],
    attempt: impl Fn(SocketAddr) -> Attempt,
) -> io::Result<T> {
    let head_start = HEAD_START.min(ALL_TRIED_WITHIN / addresses.len().max(1) as u32);
    let mut untried = addresses.iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::from(ErrorKind::AddrNotAvailable);
    loop {
        if let Some(&address) = untried.next() {
            attempts.push(attempt(address));
        }
        tokio::select! {
            biased;
            ended = attempts.next() => match ended {
                Some(Ok(connection)) => return Ok(connection),
                // A refusal shows that the host is there, which says more than any other failure.
                Some(Err(_)) if failure.kind() == ErrorKind::ConnectionRefused => {}
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = sleep(head_start), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[derive(Clone, Copy)]
    enum Host {
        Silent,
        Fails(ErrorKind),
        AnswersInMs(u64),
    }
    use Host::*;

    /// Which host was reached, and after how many milliseconds.
    async fn race(hosts: &[Host]) -> Result<(u16, u128), ErrorKind> {
        let addresses: Vec<_> =
            (0..hosts.len() as u16).map(|port| ([127, 0, 0, 1], port).into()).collect();
        let began = Instant::now();
        let attempt = |address: SocketAddr| async move {
            match hosts[usize::from(address.port())] {
                Silent => std::future::pending().await,
                Fails(kind) => return Err(kind.into()),
                AnswersInMs(ms) => sleep(Duration::from_millis(ms)).await,
            }
            Ok((address.port(), began.elapsed().as_millis()))
        };
        first_to_answer(&addresses, attempt).await.map_err(|error| error.kind())
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_uses_up_nobody_elses_time() {
        assert_eq!(race(&[Silent, AnswersInMs(10)]).await, Ok((1, 260)));
        let many = [&[Silent; 19][..], &[AnswersInMs(10)]].concat();
        assert_eq!(race(&many).await, Ok((19, 960)));
    }

    #[tokio::test(start_paused = true)]
    async fn the_first_address_is_preferred_and_keeps_all_of_its_time() {
        assert_eq!(race(&[AnswersInMs(200), AnswersInMs(1)]).await, Ok((0, 200)));
        assert_eq!(race(&[AnswersInMs(2900), Silent, Silent]).await, Ok((0, 2900)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_passes_the_turn_at_once_and_a_refusal_is_the_one_reported() {
        let [refuses, unreachable] =
            [ErrorKind::ConnectionRefused, ErrorKind::NetworkUnreachable].map(Fails);
        assert_eq!(race(&[refuses, AnswersInMs(10)]).await, Ok((1, 10)));
        let failed = race(&[unreachable, refuses, unreachable]).await;
        assert_eq!(failed, Err(ErrorKind::ConnectionRefused));
    }
}
