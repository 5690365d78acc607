//! Logins, TLS and the answers that a database gives only on a bad day.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use flate2::read::GzDecoder;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::support::{Site, eventually, free_port};
use crate::{PROFILE, Plant, pki};

/// Answers each request with the status for its head, and then hangs up without notice.
struct Mock {
    port: u16,
    written: Arc<Mutex<String>>,
}

impl Mock {
    fn start(
        tls: Option<Arc<ServerConfig>>,
        mut status: impl FnMut(&str) -> u16 + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { port: listener.local_addr().unwrap().port(), written: Arc::default() };
        let written = mock.written.clone();
        std::thread::spawn(move || {
            for tcp in listener.incoming().flatten() {
                let _ = match tls.clone().map(|tls| ServerConnection::new(tls).unwrap()) {
                    Some(tls) => answer(StreamOwned::new(tls, tcp), &mut status, &written),
                    None => answer(tcp, &mut status, &written),
                };
            }
        });
        mock
    }

    fn wait_for(&self, part: &str) {
        eventually(part, || self.written.lock().unwrap().contains(part).then_some(()));
    }
}

fn answer(
    stream: impl Read + Write,
    status: &mut impl FnMut(&str) -> u16,
    written: &Mutex<String>,
) -> Option<()> {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head).ok()? > 2 {}
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "))?;
    let mut body = vec![0; length.parse().unwrap()];
    stream.read_exact(&mut body).ok()?;
    let status = status(&head);
    if status == 204 {
        GzDecoder::new(&*body).read_to_string(&mut written.lock().unwrap()).unwrap();
        head.clear();
    }
    // Its errors repeat the request, secrets and all.
    let reply = format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{head}", head.len());
    stream.get_mut().write_all(reply.as_bytes()).ok()
}

#[allow(deprecated, reason = "ring is the one provider that the crate links")]
fn server_config(folder: &Path) -> Arc<ServerConfig> {
    let cert = CertificateDer::from_pem_file(folder.join("broker.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(folder.join("broker.key")).unwrap();
    Arc::new(
        ServerConfig::builder().with_no_client_auth().with_single_cert(vec![cert], key).unwrap(),
    )
}

#[test]
fn failures_are_named_without_a_secret_and_lose_nothing() {
    let mut statuses = [200, 307, 429].into_iter();
    let mock = Mock::start(None, move |head| {
        assert!(head.contains("authorization: Basic bWU6aHVudGVyQDI="), "{head}");
        statuses.next().unwrap_or(204)
    });
    let url = format!("url = 'http://me:hunter%402@127.0.0.1:{}/write?u=me&p=hunter3'", mock.port);
    let plant = Plant::new("meter", PROFILE, &url);
    let mut daemon = plant.site.start();
    mock.wait_for("count=");
    for count in daemon.stop().history("meter", "count") {
        mock.wait_for(&format!("count={count} "));
    }
    let log = daemon.log();
    for part in ["would answer 204", "redirects are not followed", "429 Too Many Requests"] {
        assert!(log.contains(part), "{log}");
    }
    assert!(!log.contains("hunter") && !log.contains("bWU6") && !log.contains("closed"), "{log}");
}

#[test]
#[ignore = "needs openssl: run tests/run.sh"]
fn missing_and_wrong_credentials_are_waited_for_while_polling_goes_on() {
    let keys = Site::new("");
    pki::make(&keys.path(""));
    let mock = Mock::start(Some(server_config(&keys.path(""))), |head| {
        if head.contains("authorization: Token hunter2\r") { 204 } else { 401 }
    });
    let page = free_port();
    let outputs = format!(
        "url = 'https://127.0.0.1:{}/api/v2/write?bucket=b'\nca_file = 'ca.pem'\n\
         token_file = 'token'\n[output.http]\nlisten = {page}\ntoken_file = 'token'",
        mock.port
    );
    let plant = Plant::new("meter", PROFILE, &outputs);
    plant.site.run("check").expect(2, &["cannot read", "_file`"]);
    let daemon = plant.site.start();
    daemon.wait_for_polls("meter", "count", 3);
    daemon.wait_for_log("in `ca_file`");
    daemon.wait_for_log("HTTP serves nothing");
    assert!(TcpStream::connect(("127.0.0.1", page)).is_err());

    plant.site.write("token", "hunter1\n");
    std::fs::copy(keys.path("stranger.pem"), plant.site.path("ca.pem")).unwrap();
    daemon.wait_for_log("not trusted");
    std::fs::copy(keys.path("ca.pem"), plant.site.path("ca.pem")).unwrap();
    daemon.wait_for_log("401 Unauthorized");
    // HTTP reads its token once, at a retry of its own.
    eventually("the page", || TcpStream::connect(("127.0.0.1", page)).ok());
    plant.site.write("token", "hunter2\n");
    mock.wait_for(&format!("count={} ", daemon.records().history("meter", "count")[0]));
    assert!(!daemon.log().contains("hunter"));

    let mut metrics = TcpStream::connect(("127.0.0.1", page)).unwrap();
    daemon.wait_for_log("writing to InfluxDB");
    write!(metrics, "GET /metrics HTTP/1.0\r\nAuthorization: Bearer hunter1\r\n\r\n").unwrap();
    let metrics = std::io::read_to_string(metrics).unwrap();
    let connected = metrics.lines().find(|line| line.starts_with("pollgate_output_connected"));
    assert!(connected.is_some_and(|line| line.ends_with("output=\"influx\"} 1")), "{metrics}");
}
