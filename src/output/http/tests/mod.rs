//! The output as its clients meet it: updates go in on the feed, and requests over a socket.

mod alarms;
mod api;
mod limits;
mod metrics;
mod page;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value as Json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::Token;
use crate::model::{
    About, Body, Catalog, Device, OutputKind, PointInfo, Reading, Update, Value, Values,
};
use crate::output::feed::STREAM_PAUSE;
use crate::testing::Bench;

const DEADLINE: Duration = Duration::from_secs(60);
const FRESH_FOR: Duration = Duration::from_secs(3600);

/// Points that end in `_alarm` are alarms, and those with `voltage` are in volts. All are live.
fn device(name: &str, points: &[&str]) -> Arc<Device> {
    let point = |name: &&str| {
        let unit = if name.contains("voltage") { "V" } else { "" }.into();
        PointInfo::new(
            name,
            Arc::new(About {
                unit,
                group: "live".into(),
                alarm: name.ends_with("_alarm"),
                ..About::default()
            }),
        )
    };
    let catalog = Arc::new(Catalog::new(points.iter().map(point).collect()));
    Arc::new(Device { bus: "panel".into(), catalog, ..Device::named(name) })
}

fn number(digits: &str) -> Reading {
    Ok(Value::exact(digits.parse::<rust_decimal::Decimal>().unwrap()))
}

fn values(device: &Device, readings: &[(&str, Reading)]) -> Body {
    let by_id =
        |(name, reading): &(&str, Reading)| (device.catalog.find(name).unwrap(), reading.clone());
    let readings = readings.iter().map(by_id).collect();
    Body::Values(Values { readings, fresh_for: FRESH_FOR, ..Values::default() })
}

struct Site {
    bench: Bench,
    address: SocketAddr,
}

impl Site {
    async fn new(devices: &[&Arc<Device>]) -> Self {
        let devices: Vec<_> = devices.iter().copied().cloned().collect();
        Self::on(Bench::new(&devices), None).await
    }

    async fn on(bench: Bench, token: Option<Token>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(super::serve(
            async { (listener, token) },
            bench.context(OutputKind::live("http")),
        ));
        Self { bench, address }
    }

    async fn read(&self, device: &Arc<Device>, readings: &[(&str, Reading)]) {
        self.publish(device, values(device, readings)).await;
    }

    async fn read_long_ago(&self, device: &Arc<Device>, readings: &[(&str, Reading)]) {
        let (time, body) = (Timestamp::now() - 2 * FRESH_FOR, values(device, readings));
        self.send(Arc::new(Update { time, device: device.clone(), body })).await;
    }

    async fn publish(&self, device: &Arc<Device>, body: Body) {
        self.send(Update::now(device, body)).await;
    }

    /// Returns once the output has taken the update.
    async fn send(&self, update: Arc<Update>) {
        self.bench.updates.send(update).unwrap();
        while !self.bench.updates.is_empty() {
            sleep(Duration::from_millis(1)).await;
        }
        // The feed may still hold it for a batch. Its timer is on this runtime, and ends before ours.
        sleep(STREAM_PAUSE).await;
    }

    async fn connect(&self, request: &str) -> TcpStream {
        let mut socket = TcpStream::connect(self.address).await.unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        socket
    }

    /// All that the server sends before it closes the connection.
    async fn exchange(&self, request: &str) -> String {
        let mut reply = Vec::new();
        // A request that was not read to its end resets the connection, after the reply.
        let _ =
            timeout(DEADLINE, self.connect(request).await.read_to_end(&mut reply)).await.unwrap();
        String::from_utf8(reply).unwrap()
    }

    async fn get(&self, path: &str) -> (u16, String) {
        let reply = self.exchange(&format!("GET {path} HTTP/1.0\r\n\r\n")).await;
        (status(&reply), reply.split_once("\r\n\r\n").unwrap().1.into())
    }

    async fn json(&self, path: &str) -> Json {
        let (status, body) = self.get(path).await;
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }
}

fn status(reply: &str) -> u16 {
    reply.split(' ').nth(1).unwrap().parse().unwrap()
}

/// One member of each object in a list.
fn each(list: &Json, member: &str) -> Json {
    list.as_array().unwrap().iter().map(|item| item[member].clone()).collect()
}

async fn read_until(socket: &mut TcpStream, end: &str) -> String {
    let mut text = Vec::new();
    while !text.ends_with(end.as_bytes()) {
        text.push(timeout(DEADLINE, socket.read_u8()).await.unwrap().unwrap());
    }
    String::from_utf8(text).unwrap()
}
