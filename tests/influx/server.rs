//! Debian's InfluxDB or VictoriaMetrics, on loopback and in a folder of its own.

use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::support::{Site, eventually, free_port};

#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    InfluxDb,
    VictoriaMetrics,
}

pub struct Server {
    product: Product,
    port: u16,
    folder: Site,
    process: Option<Child>,
}

impl Server {
    pub fn running(product: Product) -> Self {
        let mut server = Self { product, port: free_port(), folder: Site::new(""), process: None };
        server.start();
        server
    }

    pub fn start(&mut self) {
        let address = format!("127.0.0.1:{}", self.port);
        let mut command;
        if self.product == Product::InfluxDb {
            let config = format!(
                "reporting-enabled = false\nreporting-disabled = true\nbind-address = '127.0.0.1:{}'\n\
                 [meta]\ndir = 'meta'\n[data]\ndir = 'data'\nwal-dir = 'wal'\n\
                 [monitor]\nstore-enabled = false\n[http]\nbind-address = '{address}'\n",
                free_port()
            );
            self.folder.write("influxdb.conf", &config);
            command = Command::new("influxd");
            command.args(["-config", "influxdb.conf"]);
        } else {
            command = Command::new("victoria-metrics");
            command.args([
                "-storageDataPath=data",
                "-retentionPeriod=30y",
                "-httpListenAddr",
                &address,
            ]);
        }
        command.current_dir(self.folder.path("")).stdout(Stdio::null()).stderr(Stdio::null());
        self.process = Some(command.spawn().unwrap());
        eventually("the database", || self.post("/ping", &["--get"]));
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// The key for `[output.influx]`, with a precision that must not be believed.
    pub fn url_key(&self) -> String {
        format!("url = 'http://127.0.0.1:{}/write?db=site&precision=s'\n", self.port)
    }

    pub fn post(&self, path: &str, arguments: &[&str]) -> Option<String> {
        let url = format!("http://127.0.0.1:{}{path}", self.port);
        let mut curl = Command::new("curl");
        let output = curl.args(["-sf", "--noproxy", "*", &url]).args(arguments).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    }

    /// InfluxDB's first series, with times in milliseconds.
    pub fn query(&self, query: &str) -> Value {
        let answer =
            self.post("/query?db=site&epoch=ms", &["--data-urlencode", &format!("q={query}")]);
        serde_json::from_str::<Value>(&answer.unwrap()).unwrap()["results"][0]["series"][0].clone()
    }

    /// VictoriaMetrics' series of these names.
    pub fn export(&self, names: &str) -> Vec<Value> {
        self.post("/internal/force_flush", &[]).unwrap();
        let selector = format!("match[]={{__name__=~'{names}'}}");
        let lines = self.post("/api/v1/export?start=1", &["--data-urlencode", &selector]).unwrap();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
