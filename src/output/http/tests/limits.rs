use tokio::io::{DuplexStream, duplex};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::*;
use crate::model::Shared;
use crate::output::http::connection::{self, Activity, REQUEST_TIME, STALL_TIME};
use crate::output::http::server::MOST_CONNECTIONS;
use crate::output::http::state::ServerState;
use crate::output::http::{Settings, routes, run};

#[tokio::test]
async fn the_token_guards_all_but_the_health_check() {
    let site = Site::on(Bench::new(&[device("m", &[])]), Some(Token::new("hunter2"))).await;
    let ask = async |path, token| {
        site.exchange(&format!("HEAD {path} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n"))
            .await
    };
    assert_eq!(site.get("/healthz").await, (200, "ok\n".into()));
    for path in [
        "/",
        "/metrics",
        "/api/devices",
        "/api/devices/m",
        "/api/alarms",
        "/api/events",
        "/api/stream",
        "/page/view",
        "/page/events",
        "/page/main.js",
    ] {
        assert_eq!(site.get(path).await.0, 401, "{path}");
        assert!(ask(path, "hunter3").await.contains("www-authenticate: Basic"), "{path}");
        let reply = ask(path, "hunter2").await;
        assert!(status(&reply) == 200 && reply.contains("default-src 'none'"), "{path}: {reply}");
    }
    assert_eq!(site.get("/healthz/../metrics").await.0, 401);
}

#[tokio::test]
async fn malformed_large_and_writing_requests_are_refused() {
    let site = Site::new(&[]).await;
    for (request, expected) in [
        ("\x16\x03\x01 nonsense\r\n\r\n".into(), 400),
        (format!("GET / HTTP/1.0\r\nCookie: {}\r\n\r\n", "x".repeat(17_000)), 431),
        ("GET / HTTP/1.0\r\nContent-Length: 1000000000\r\n\r\n".into(), 413),
        ("GET / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n".into(), 413),
        ("POST /api/devices HTTP/1.0\r\n\r\n".into(), 405),
        (String::from("GET /healthz HTTP/1.0\r\n\r\n"), 200),
    ] {
        assert_eq!(status(&site.exchange(&request).await), expected, "{request:.40}");
    }
}

#[tokio::test]
async fn a_crowd_of_idle_connections_makes_way_and_spares_a_stream() {
    let site = Site::new(&[]).await;
    let mut stream = site.connect("GET /api/stream HTTP/1.0\r\n\r\n").await;
    read_until(&mut stream, "retry: 2000\n\n").await;
    let mut crowd = Vec::new();
    for _ in 0..MOST_CONNECTIONS + 10 {
        crowd.push(site.connect("GET /healthz HTTP/1.1\r\n\r\n").await);
        read_until(crowd.last_mut().unwrap(), "ok\n").await;
    }
    assert_eq!(site.get("/healthz").await.0, 200);
    let _ = crowd[0].write_all(b"GET /healthz HTTP/1.1\r\n\r\n").await;
    assert!(crowd[0].read_u8().await.is_err());
    site.publish(&device("meter", &[]), Body::Online).await;
    read_until(&mut stream, "event: status").await;
}

/// A connection without a socket, for simulated time. The server can send 1 KiB ahead.
async fn connect_in_memory(request: &str) -> (DuplexStream, JoinHandle<()>) {
    let state = ServerState::new(&Bench::new(&[]).context(OutputKind::live("http")));
    let (mut client, server) = duplex(1024);
    client.write_all(request.as_bytes()).await.unwrap();
    let routes = routes::router(Arc::new(state), None);
    (
        client,
        tokio::spawn(connection::serve(server, routes, Arc::new(Shared::new(Activity::new())))),
    )
}

#[tokio::test(start_paused = true)]
async fn silent_slow_idle_and_stuck_clients_are_closed() {
    for (request, limit) in [
        ("", REQUEST_TIME),
        ("GET / HTTP/1.1\r\nHost", REQUEST_TIME),
        ("GET /healthz HTTP/1.1\r\n\r\n", REQUEST_TIME),
        ("GET /metrics HTTP/1.1\r\n\r\n", STALL_TIME),
    ] {
        let start = Instant::now();
        let (_client, served) = connect_in_memory(request).await;
        served.await.unwrap();
        assert_eq!(start.elapsed().as_secs(), limit.as_secs(), "{request}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_lives_as_long_as_it_is_read() {
    let (mut client, served) = connect_in_memory("GET /api/stream HTTP/1.1\r\n\r\n").await;
    let hour = Duration::from_secs(3600);
    assert!(timeout(hour, client.read_to_end(&mut Vec::new())).await.is_err());
    timeout(hour, served).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_port_in_use_is_tried_again_and_no_client_delays_the_end() {
    let occupant = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let meter = device("meter", &["a"]);
    let bench = Bench::new(std::slice::from_ref(&meter));
    let site = Site { bench, address: occupant.local_addr().unwrap() };
    let settings = Settings { listen: site.address, token: None };
    let started = std::time::Instant::now();
    let output = tokio::spawn(run(settings, site.bench.context(OutputKind::live("http"))));
    site.read(&meter, &[("a", number("1"))]).await;
    let health = site.bench.outputs.of(OutputKind::live("http"));
    while health.fault.lock().is_none() {
        assert!(!output.is_finished() && started.elapsed() < DEADLINE);
        sleep(Duration::from_millis(20)).await;
    }
    drop(occupant);
    let bound = async {
        while TcpStream::connect(site.address).await.is_err() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(DEADLINE, bound).await.unwrap();
    assert_eq!(site.json("/api/devices/meter").await["values"]["a"]["value"], 1);
    assert_eq!(*health.fault.lock(), None);
    let mut stream = site.connect("GET /api/stream HTTP/1.0\r\n\r\n").await;
    read_until(&mut stream, "retry: 2000\n\n").await;
    site.bench.stop.cancel();
    timeout(DEADLINE, output).await.unwrap().unwrap();
}
