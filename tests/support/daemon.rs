//! A running `pollgate`, with its records and its log so far.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::eventually;

#[derive(Clone, Debug, Default)]
pub struct Records(pub Vec<Value>);

impl Records {
    pub fn parse<'a>(lines: impl Iterator<Item = &'a str>) -> Self {
        Self(
            lines
                .map(|line| {
                    serde_json::from_str(line).unwrap_or_else(|_| panic!("no record: {line}"))
                })
                .collect(),
        )
    }

    pub fn of(&self, kind: &str, device: &str) -> Vec<&Value> {
        self.0
            .iter()
            .filter(|record| record["kind"] == kind && record["device"] == device)
            .collect()
    }

    /// Every value that the point was published with.
    pub fn history(&self, device: &str, point: &str) -> Vec<Value> {
        self.of("values", device)
            .into_iter()
            .filter_map(|record| record["values"].get(point).cloned())
            .collect()
    }

    /// Each point's last reading: its value, or why it is bad.
    pub fn latest(&self, device: &str) -> BTreeMap<String, Result<Value, String>> {
        let mut latest = BTreeMap::new();
        for record in self.of("values", device) {
            latest.extend(
                record["values"]
                    .as_object()
                    .unwrap()
                    .iter()
                    .map(|(name, value)| (name.clone(), Ok(value.clone()))),
            );
            latest.extend(
                record["bad"]
                    .as_object()
                    .unwrap()
                    .iter()
                    .map(|(name, why)| (name.clone(), Err(why.as_str().unwrap().into()))),
            );
        }
        latest
    }

    /// The point's last value, or `Null` if it is bad or has never come.
    pub fn value(&self, device: &str, point: &str) -> Value {
        let mentions =
            |record: &&Value| record["values"].get(point).or(record["bad"].get(point)).is_some();
        self.of("values", device)
            .into_iter()
            .rfind(mentions)
            .map_or(Value::Null, |record| record["values"][point].clone())
    }

    /// Online or not, for each status record.
    pub fn statuses(&self, device: &str) -> Vec<bool> {
        self.of("status", device).into_iter().map(|record| record["online"] == true).collect()
    }
}

/// Killed when dropped. Its log is printed if the test fails.
pub struct Daemon {
    child: Child,
    records: Arc<Mutex<Records>>,
    log: Arc<Mutex<String>>,
    readers: Vec<JoinHandle<()>>,
}

fn follow(
    stream: impl Read + Send + 'static,
    mut take: impl FnMut(&str) + Send + 'static,
) -> JoinHandle<()> {
    std::thread::spawn(move || {
        let (mut stream, mut line) = (BufReader::new(stream), String::new());
        // A killed process may leave half a line.
        while stream.read_line(&mut line).is_ok() && line.ends_with('\n') {
            take(&std::mem::take(&mut line));
        }
    })
}

impl Daemon {
    /// Standard output must carry records alone.
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (records, log) = (Arc::<Mutex<Records>>::default(), Arc::<Mutex<String>>::default());
        let (into_records, into_log) = (records.clone(), log.clone());
        let readers = vec![
            follow(child.stdout.take().unwrap(), move |line| {
                into_records.lock().unwrap().0.extend(Records::parse(line.lines()).0)
            }),
            follow(child.stderr.take().unwrap(), move |line| {
                into_log.lock().unwrap().push_str(line)
            }),
        ];
        Self { child, records, log, readers }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn records(&self) -> Records {
        self.records.lock().unwrap().clone()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, holds: impl Fn(&Records) -> bool) {
        eventually(what, || holds(&self.records.lock().unwrap()).then_some(()));
    }

    #[track_caller]
    pub fn wait_for_value(&self, device: &str, point: &str, expected: impl Into<Value>) {
        let expected = expected.into();
        self.wait_until(&format!("{device} {point} = {expected}"), |records| {
            records.value(device, point) == expected
        });
    }

    #[track_caller]
    pub fn wait_for_status(&self, device: &str, online: bool) {
        self.wait_until(&format!("{device} online = {online}"), |records| {
            records.statuses(device).last() == Some(&online)
        });
    }

    /// Waits for this many more readings of the point.
    #[track_caller]
    pub fn wait_for_polls(&self, device: &str, point: &str, more: usize) {
        let so_far = self.records.lock().unwrap().history(device, point).len();
        self.wait_until(&format!("{more} more of {device} {point}"), |records| {
            records.history(device, point).len() >= so_far + more
        });
    }

    #[track_caller]
    pub fn wait_for_log(&self, part: &str) {
        eventually(&format!("`{part}` in the log"), || {
            self.log.lock().unwrap().contains(part).then_some(())
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    /// Sends the signal, waits for the end, and returns the exit status, if it has one.
    pub fn end_with(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.wait_for_exit()
    }

    pub fn wait_for_exit(&mut self) -> Option<i32> {
        let status = eventually("the daemon to end", || self.child.try_wait().unwrap());
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        status.code()
    }

    /// Ends it with SIGTERM, which must go cleanly, and returns all its records.
    #[track_caller]
    pub fn stop(&mut self) -> Records {
        assert_eq!(self.end_with(Signal::SIGTERM), Some(0));
        assert!(!self.log().contains("panicked"));
        self.records()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!(
                "the daemon's log:\n{}",
                self.log.lock().unwrap_or_else(|poison| poison.into_inner())
            );
        }
    }
}
