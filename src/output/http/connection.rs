//! One client's connection, and the limits on its size and idle time.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::response::Response;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep_until};

use super::stream::EVENT_STREAM;
use crate::model::Shared;

/// A request's line and headers. It can have no body.
const LARGEST_REQUEST: usize = 16 << 10;
const LARGEST_BUFFER: usize = 64 << 10;
/// From connecting, or from the last reply, to the end of the next request.
pub(super) const REQUEST_TIME: Duration = Duration::from_secs(20);
/// How long a client may take none of its reply.
pub(super) const STALL_TIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(super) struct Activity {
    pub last_sent: Instant,
    pub streaming: bool,
}

impl Activity {
    pub fn new() -> Self {
        Self { last_sent: Instant::now(), streaming: false }
    }
}

pub(super) async fn serve<S>(socket: S, routes: Router, activity: Arc<Shared<Activity>>)
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let (routes, activity) = (TowerToHyperService::new(routes), &*activity);
    let service = service_fn(|request| {
        activity.lock().streaming = false;
        routes.call(request).inspect_ok(|response: &Response| {
            let content_type = response.headers().get(CONTENT_TYPE);
            activity.lock().streaming = content_type.is_some_and(|kind| kind == EVENT_STREAM);
        })
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIME)
        .max_header_size(LARGEST_REQUEST)
        .max_buf_size(LARGEST_BUFFER)
        .serve_connection(TokioIo::new(Watched { socket, activity }), service);
    tokio::select! {
        // A client's mistakes are answered where they can be, and are not the operator's concern.
        _ = connection => {}
        () = stalled(activity) => {}
    }
}

async fn stalled(activity: &Shared<Activity>) {
    let deadline = || activity.lock().last_sent + STALL_TIME;
    while Instant::now() < deadline() {
        sleep_until(deadline()).await;
    }
}

/// A socket that notes when it last took bytes to send.
struct Watched<'a, S> {
    socket: S,
    activity: &'a Shared<Activity>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<'_, S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        if let Poll::Ready(Ok(1..)) = written {
            self.activity.lock().last_sent = Instant::now();
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
