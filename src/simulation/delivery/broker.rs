//! A broker that refuses and throttles, as MQTT 5 says or as 3.1.1 brokers do.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::timeout;

use super::plant::{Host, Plant, Record};
use crate::simulation::timeline::Millis;

pub const DENIED_DEVICE: &str = "denied";

const CONNECT: u8 = 1;
const PUBLISH: u8 = 3;
const PINGREQ: u8 = 12;
const NOT_AUTHORIZED: u8 = 0x87;
const QUOTA_EXCEEDED: u8 = 0x97;
const RECEIVE_MAXIMUM: u8 = 0x21;

#[derive(Debug, Default)]
pub struct Broker {
    speaks_5: bool,
    /// Otherwise it says that it does not know the version.
    hangs_up_on_5: bool,
    round_trip: Millis,
    most_in_a_second: usize,
    /// When it took the messages of the last second.
    taken: VecDeque<Millis>,
    pub down_until: Millis,
    pub stalled_until: Millis,
    pub denies_until: Millis,
}

impl Broker {
    pub fn new(dice: &mut Rng) -> Self {
        let broker = Self {
            speaks_5: dice.bool(),
            hangs_up_on_5: dice.bool(),
            round_trip: dice.choice([0, 150, 700]).unwrap(),
            most_in_a_second: dice.choice([30, 100, 100_000]).unwrap(),
            ..Self::default()
        };
        println!("{broker:?}");
        broker
    }

    fn has_quota(&mut self, now: Millis) -> bool {
        while self.taken.pop_front_if(|at| *at + 1000 <= now).is_some() {}
        let has_quota = self.taken.len() < self.most_in_a_second;
        self.taken.extend(has_quota.then_some(now));
        has_quota
    }
}

/// What is to be sent at its time. `None` is a hang-up.
type Answer = Option<Vec<u8>>;

pub async fn serve(host: Host, mut stream: DuplexStream) -> Option<()> {
    let (mut incoming, mut answers) = (Vec::new(), VecDeque::<(Millis, Answer)>::new());
    let mut is_5 = false;
    loop {
        let read = timeout(Duration::from_millis(50), stream.read_buf(&mut incoming)).await;
        if matches!(read, Ok(Ok(0) | Err(_))) {
            return None;
        }
        let now = {
            let plant = &mut *host.plant();
            if plant.now < plant.broker.down_until {
                return None;
            }
            while plant.now >= plant.broker.stalled_until
                && answers.back().is_none_or(|(_, answer)| answer.is_some())
                && let Some((first, body)) = take_packet(&mut incoming)
            {
                let answer = match first >> 4 {
                    CONNECT => {
                        is_5 = body[6] == 5;
                        greet(&plant.broker, is_5)
                    }
                    PUBLISH => take_publish(plant, first, &body, is_5),
                    PINGREQ => Some(vec![0xD0, 0]),
                    _ => None,
                };
                answers.push_back((plant.now + plant.broker.round_trip, answer));
            }
            plant.now
        };
        while let Some((_, answer)) = answers.pop_front_if(|(at, _)| *at <= now) {
            stream.write_all(&answer?).await.ok()?;
        }
    }
}

fn greet(broker: &Broker, is_5: bool) -> Answer {
    match (is_5, broker.speaks_5) {
        (true, true) => Some(vec![0x20, 6, 0, 0, 3, RECEIVE_MAXIMUM, 0, 50]),
        (true, false) if broker.hangs_up_on_5 => None,
        (true, false) => Some(vec![0x20, 2, 0, 1]),
        (false, _) => Some(vec![0x20, 2, 0, 0]),
    }
}

fn take_publish(plant: &mut Plant, first: u8, body: &[u8], is_5: bool) -> Answer {
    if first >> 1 & 3 != 1 {
        plant.has_seen_qos_0 = true;
        return None;
    }
    let (topic, rest) = body[2..].split_at(u16::from_be_bytes([body[0], body[1]]).into());
    let (id, mut payload) = rest.split_at(2);
    if is_5 {
        let (properties, rest) = split_length(payload).unwrap();
        payload = &rest[properties..];
    }
    let refusal = |reason| Some(vec![0x40, 3, id[0], id[1], reason]);
    let is_denied = str::from_utf8(topic).unwrap().contains(DENIED_DEVICE);
    if is_denied && plant.now < plant.broker.denies_until {
        plant.counts.denied += 1;
        return if is_5 { refusal(NOT_AUTHORIZED) } else { None };
    }
    if !plant.broker.has_quota(plant.now) {
        plant.counts.throttled += 1;
        return if is_5 { refusal(QUOTA_EXCEEDED) } else { Some(Vec::new()) };
    }
    let record: Value = serde_json::from_slice(payload).unwrap_or_default();
    plant.delivered.extend(match record["kind"].as_str() {
        Some("values") => Some(Record::Values(record["values"]["number"].as_u64().unwrap() as u32)),
        Some("event") => Some(Record::Event(record["id"].as_str().unwrap().parse().unwrap())),
        _ => None,
    });
    Some(vec![0x40, 2, id[0], id[1]])
}

/// The packet's first byte, and its body.
fn take_packet(bytes: &mut Vec<u8>) -> Option<(u8, Vec<u8>)> {
    let (length, rest) = split_length(bytes.get(1..)?)?;
    let packet = (bytes[0], rest.get(..length)?.to_vec());
    bytes.drain(..bytes.len() - rest.len() + length);
    Some(packet)
}

/// A variable byte integer, and what follows it.
fn split_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (digits, rest) = bytes.split_at(bytes.iter().position(|byte| *byte < 0x80)? + 1);
    Some((digits.iter().rev().fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7F)), rest))
}
