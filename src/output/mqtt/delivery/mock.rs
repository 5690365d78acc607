//! A broker in memory, which refuses and throttles as real ones are documented to.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use rumqttc::mqttbytes::check;
use rumqttc::v5::mqttbytes::v5;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::bytes::BytesMut;

use crate::model::Shared;
use crate::seams::{Machine, SimulatedPort};

#[derive(Default)]
pub struct Rules {
    /// Hangs up on MQTT 5.
    pub is_old: bool,
    /// All that it says to a CONNECT of MQTT 5.
    pub answer_to_5: Option<Vec<u8>>,
    /// Refuses 3.1.1.
    pub is_new: bool,
    /// Hangs up on this many more connections, as a proxy does whose broker is away.
    pub hang_ups: usize,
    /// Whether it takes each of the next connections. It hangs up on the others.
    pub admits: VecDeque<bool>,
    /// Hangs up on a publish once the connection is this old.
    pub lifetime: Option<Duration>,
    /// Hangs up on a connection that comes sooner after the last that it accepted.
    pub connection_gap: Duration,
    /// An offer of a version that it lacks counts as such a connection too.
    pub counts_every_connection: bool,
    /// The properties of its CONNACK.
    pub states: Vec<u8>,
    /// Topics that contain this get a reason code, or in 3.1.1 a hang-up, as from HiveMQ.
    pub denied: Option<&'static str>,
    /// After the reason code, as mosquitto 2.0 does.
    pub hangs_up_after_denial: bool,
    pub checks_the_will: bool,
    /// Topics that contain this get no answer.
    pub ignored: Option<&'static str>,
    /// So many of the next publishes get no answer.
    pub drops: usize,
    /// Hangs up on a larger packet.
    pub largest: Option<usize>,
    /// More in a second get a reason code, or in 3.1.1 are discarded, as by AWS IoT.
    pub rate: Option<usize>,
    /// What it does with those instead.
    pub excess: Option<Excess>,
    /// The time that each packet takes on the link.
    pub transit: Duration,
    /// How late it acknowledges. Pings are answered at once.
    pub lateness: Duration,
    /// Topics that contain this are acknowledged at once all the same.
    pub prompt: Option<&'static str>,
    pub is_stalled: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Excess {
    Discard,
    HangUp,
}

#[derive(Default)]
pub struct State {
    pub rules: Rules,
    pub taken: Vec<Taken>,
    pub retained: HashMap<String, String>,
    /// The protocol level of each accepted connection.
    pub levels: Vec<u8>,
    pub pings: usize,
    pub disconnects: usize,
    pub most_unanswered: usize,
    /// The topic and payload of the latest connection's will, if that is to be retained.
    pub will: Option<(String, String)>,
    unanswered: usize,
    connected_at: Option<Instant>,
    second: Option<Instant>,
    in_this_second: usize,
}

pub struct Taken {
    pub topic: String,
    pub payload: String,
    pub id: u16,
}

#[derive(Clone, Default)]
pub struct Mock(pub Arc<Shared<State>>);

impl Machine for Mock {
    fn open(&self, address: String) -> BoxFuture<'static, Result<Box<dyn SimulatedPort>, String>> {
        Box::pin(async { Err(address) })
    }

    fn use_disk<'a>(&'a self, job: Box<dyn FnOnce() + Send + 'a>) -> BoxFuture<'a, ()> {
        Box::pin(async { job() })
    }

    fn connect(&self, _: String) -> BoxFuture<'static, io::Result<DuplexStream>> {
        let (near, far) = duplex(1 << 20);
        let mock = self.clone();
        tokio::spawn(async move {
            let mut number = None;
            mock.serve(far, &mut number).await;
            let state = &mut *mock.0.lock();
            if number == Some(state.levels.len()) {
                state.retained.extend(state.will.take());
            }
        });
        Box::pin(async { Ok(near) })
    }
}

impl Mock {
    /// `number` is the connection's, once it is accepted.
    async fn serve(&self, mut stream: DuplexStream, number: &mut Option<usize>) -> Option<()> {
        let (mut incoming, mut level) = (BytesMut::new(), 0);
        let mut late = VecDeque::<(Instant, Vec<u8>)>::new();
        loop {
            let Ok(header) = check(incoming.iter(), usize::MAX) else {
                let due = late.front().map(|(at, _)| *at);
                tokio::select! {
                    biased;
                    read = stream.read_buf(&mut incoming) => {
                        read.ok().filter(|count| *count > 0)?;
                    }
                    () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                        self.0.lock().unanswered -= 1;
                        stream.write_all(&late.pop_front()?.1).await.ok()?;
                    }
                }
                continue;
            };
            let packet = incoming.split_to(header.frame_length());
            let (transit, lateness) = {
                let state = self.0.lock();
                let text = String::from_utf8_lossy(&packet);
                let is_prompt = state.rules.prompt.is_some_and(|topic| text.contains(topic));
                (state.rules.transit, if is_prompt { Duration::ZERO } else { state.rules.lateness })
            };
            if !transit.is_zero() {
                sleep(transit).await;
            }
            while self.0.lock().rules.is_stalled {
                sleep(Duration::from_secs(1)).await;
            }
            let answer = self.0.lock().answer(packet, &mut level)?;
            if matches!(answer[..], [0x20, _, _, 0, ..]) {
                *number = Some(self.0.lock().levels.len());
            }
            if matches!(answer[..], [0x40, .., 0x87] if answer.len() == 5)
                && self.0.lock().rules.hangs_up_after_denial
            {
                for (_, earlier) in late {
                    stream.write_all(&earlier).await.ok()?;
                }
                return stream.write_all(&answer).await.ok();
            }
            if answer.first() == Some(&0x40) && !lateness.is_zero() {
                let mut state = self.0.lock();
                state.unanswered += 1;
                state.most_unanswered = state.most_unanswered.max(state.unanswered);
                late.push_back((Instant::now() + lateness, answer));
            } else {
                stream.write_all(&answer).await.ok()?;
            }
        }
    }
}

impl State {
    /// `None` is a hang-up.
    fn answer(&mut self, packet: BytesMut, level: &mut u8) -> Option<Vec<u8>> {
        match packet[0] >> 4 {
            1 => {
                *level = packet[packet.windows(4).position(|name| name == b"MQTT")? + 4];
                self.connect(&packet, *level)
            }
            3 => self.publish(packet, *level),
            12 => {
                self.pings += 1;
                Some(vec![0xD0, 0])
            }
            _ => {
                self.disconnects += 1;
                self.will = None;
                None
            }
        }
    }

    fn connect(&mut self, packet: &[u8], level: u8) -> Option<Vec<u8>> {
        let rules = &mut self.rules;
        if self.connected_at.is_some_and(|at| at.elapsed() < rules.connection_gap)
            || rules.admits.pop_front() == Some(false)
        {
            return None;
        }
        if rules.counts_every_connection || !(rules.is_old && level == 5) {
            self.connected_at = Some(Instant::now());
        }
        if rules.hang_ups > 0 || (rules.is_old && level == 5) {
            rules.hang_ups = rules.hang_ups.saturating_sub(1);
            return None;
        }
        if level == 5 && rules.answer_to_5.is_some() {
            return rules.answer_to_5.clone();
        }
        if level == 4 && rules.is_new {
            return Some(vec![0x20, 2, 0, 1]);
        }
        let text = String::from_utf8_lossy(packet);
        if rules.checks_the_will && rules.denied.is_some_and(|topic| text.contains(topic)) {
            return Some(if level == 5 { vec![0x20, 3, 0, 0x87, 0] } else { vec![0x20, 2, 0, 5] });
        }
        self.levels.push(level);
        self.will = retained_will(packet, level);
        let length = rules.states.len() as u8;
        Some(match level {
            5 => [&[0x20, 3 + length, 0, 0, length], &rules.states[..]].concat(),
            _ => vec![0x20, 2, 0, 0],
        })
    }

    fn publish(&mut self, mut packet: BytesMut, level: u8) -> Option<Vec<u8>> {
        if self.rules.largest.is_some_and(|largest| packet.len() > largest) {
            return None;
        }
        if self.rules.lifetime.zip(self.connected_at).is_some_and(|(life, at)| at.elapsed() > life)
        {
            return None;
        }
        let (topic, payload, id, retain) = if level == 5 {
            let Ok(v5::Packet::Publish(p)) = v5::Packet::read(&mut packet, None) else { panic!() };
            (String::from_utf8(p.topic.to_vec()).unwrap(), p.payload, p.pkid, p.retain)
        } else {
            let packet = rumqttc::Packet::read(&mut packet, usize::MAX);
            let Ok(rumqttc::Packet::Publish(p)) = packet else { panic!() };
            (p.topic, p.payload, p.pkid, p.retain)
        };
        let [high, low] = id.to_be_bytes();
        let refusal = |reason| (level == 5).then(|| vec![0x40, 3, high, low, reason]);
        if self.rules.denied.is_some_and(|denied| topic.contains(denied)) {
            return refusal(0x87);
        }
        if self.rules.ignored.is_some_and(|ignored| topic.contains(ignored)) {
            return Some(Vec::new());
        }
        if self.rules.drops > 0 {
            self.rules.drops -= 1;
            return Some(Vec::new());
        }
        if self.second.is_none_or(|began| began.elapsed() >= Duration::from_secs(1)) {
            (self.second, self.in_this_second) = (Some(Instant::now()), 0);
        }
        self.in_this_second += 1;
        if self.rules.rate.is_some_and(|rate| self.in_this_second > rate) {
            return match self.rules.excess {
                Some(Excess::Discard) => Some(Vec::new()),
                Some(Excess::HangUp) => None,
                None => refusal(0x97).or(Some(Vec::new())),
            };
        }
        let payload = String::from_utf8(payload.to_vec()).unwrap();
        if retain {
            self.retained.insert(topic.clone(), payload.clone());
        }
        self.taken.push(Taken { topic, payload, id });
        Some(if id == 0 { Vec::new() } else { vec![0x40, 2, high, low] })
    }
}

fn retained_will(connect: &[u8], level: u8) -> Option<(String, String)> {
    let mut packet = BytesMut::from(connect);
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    if level == 5 {
        let Ok(v5::Packet::Connect(_, will, _)) = v5::Packet::read(&mut packet, None) else {
            panic!()
        };
        will.filter(|will| will.retain).map(|will| (text(&will.topic), text(&will.message)))
    } else {
        let Ok(rumqttc::Packet::Connect(p)) = rumqttc::Packet::read(&mut packet, usize::MAX) else {
            panic!()
        };
        p.last_will.filter(|will| will.retain).map(|will| (will.topic, text(&will.message)))
    }
}
