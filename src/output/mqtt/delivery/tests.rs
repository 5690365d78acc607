//! Sessions against a scripted broker, on simulated time.

use std::path::Path;

use rumqttc::{Packet, PubAck, Publish};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio_util::bytes::BytesMut;

use super::*;
use crate::output::mqtt::testing::{settings, spool};
use crate::output::queue::{Lane, Message};

struct Broker {
    stream: DuplexStream,
    incoming: BytesMut,
}

impl Broker {
    async fn packet(&mut self) -> Packet {
        loop {
            if let Ok(packet) = Packet::read(&mut self.incoming, usize::MAX) {
                return packet;
            }
            assert_ne!(self.stream.read_buf(&mut self.incoming).await.unwrap(), 0);
        }
    }

    async fn publish(&mut self) -> Publish {
        match self.packet().await {
            Packet::Publish(publish) => publish,
            other => panic!("{other:?}"),
        }
    }

    async fn say(&mut self, packet: Packet) {
        let mut bytes = BytesMut::new();
        packet.write(&mut bytes, usize::MAX).unwrap();
        self.stream.write_all(&bytes).await.unwrap();
    }

    async fn acknowledge(&mut self, publish: &Publish) {
        self.say(Packet::PubAck(PubAck::new(publish.pkid))).await;
    }

    async fn accept(&mut self) -> Publish {
        let publish = self.publish().await;
        self.acknowledge(&publish).await;
        publish
    }
}

/// Runs the script after the greeting. The broker then stays connected, and says no more.
async fn session(
    keys: &str,
    spool: &Spool,
    script: impl AsyncFnOnce(&mut Broker, &Stop),
) -> Result<(), Failure> {
    let (settings, stop) = (settings(keys), Stop::default());
    let identity = Identity::new(&settings, "plant", Path::new("state"));
    let mut courier = Courier::new(&settings, identity, spool, &stop);
    let (near, stream) = duplex(4096);
    let mut broker = Broker { stream, incoming: BytesMut::new() };
    let (result, ()) =
        tokio::join!(Session::new(&mut courier, Wire::new(Box::new(near))).run(), async {
            assert_eq!(broker.accept().await.topic, "pollgate/_gateway/plant/status");
            script(&mut broker, &stop).await;
        });
    spool.change(Queue::rewind);
    result
}

fn push(spool: &Spool, topic: &str, payload: &str, retain: bool) {
    let message = Message { topic, payload: payload.as_bytes(), retain };
    spool.change(|queue| queue.push(Lane::Values, message));
}

#[tokio::test(start_paused = true)]
async fn a_stall_ends_the_session_and_all_after_the_first_gap_is_sent_again() {
    let folder = tempfile::tempdir().unwrap();
    let spool = spool(folder.path());
    ["a", "b", "c"].into_iter().for_each(|topic| push(&spool, topic, "{}", false));
    let began = Instant::now();
    let stalled = session("", &spool, async |broker, _| {
        broker.accept().await;
        broker.publish().await;
        broker.accept().await;
    });
    assert_eq!(stalled.await.unwrap_err().to_string(), "no answer in 15 s");
    assert_eq!(began.elapsed().as_secs(), 15);

    let resumed = session("", &spool, async |broker, stop| {
        stop.begun.cancel();
        let (b, c) = (broker.publish().await, broker.publish().await);
        assert_eq!([&b.topic, &c.topic], ["pollgate/b", "pollgate/c"]);
        broker.acknowledge(&c).await;
        broker.acknowledge(&b).await;
        assert!(broker.accept().await.payload.ends_with(br#""online":false,"reason":"stopped"}"#));
        assert_eq!(broker.packet().await, Packet::Disconnect);
    });
    resumed.await.unwrap();
    assert_eq!(spool.look(Queue::waiting), 0);
}

#[tokio::test(start_paused = true)]
async fn an_idle_session_pings_and_ends_when_no_pong_comes() {
    let folder = tempfile::tempdir().unwrap();
    let began = Instant::now();
    let result = session("keep_alive = '10s'", &spool(folder.path()), async |broker, _| {
        for _ in 0..10 {
            assert_eq!(broker.packet().await, Packet::PingReq);
            broker.say(Packet::PingResp).await;
        }
    })
    .await;
    assert!(matches!(result, Err(Failure::Silent(_))));
    assert_eq!(began.elapsed().as_secs(), 10 * 5 + 5 + 10);
}

#[tokio::test(start_paused = true)]
async fn a_slow_broker_is_no_outage_and_packet_ids_wrap() {
    let folder = tempfile::tempdir().unwrap();
    let spool = spool(folder.path());
    (0..70_000).for_each(|n| push(&spool, "t", &n.to_string(), false));
    let slow = session("", &spool, async |broker, stop| {
        stop.begun.cancel();
        for n in 0..70_000 {
            assert_eq!(broker.accept().await.payload, n.to_string());
            if n % 1000 == 0 {
                sleep(Duration::from_secs(14)).await;
            }
        }
        broker.accept().await;
    });
    slow.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_split_record_stays_queued_until_its_last_part_is_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let spool = spool(folder.path());
    let text = "x".repeat(600);
    push(&spool, "d", &format!(r#"{{"points":{{"a":"{text}","b":"{text}"}}}}"#), true);
    let cut_short = session("max_packet_size = '1kB'", &spool, async |broker, _| {
        let (first, second) = (broker.accept().await, broker.publish().await);
        assert_eq!([&first.topic, &second.topic], ["pollgate/d", "pollgate/d/2"]);
        assert!(second.retain && second.size() <= 1000);
    });
    cut_short.await.unwrap_err();
    assert_eq!(spool.look(Queue::waiting), 1);
}

#[test]
fn namesakes_differ_in_client_id_and_each_keeps_its_own() {
    let id = |keys, name, dir| Identity::new(&settings(keys), name, Path::new(dir)).client_id;
    let first = id("", "щит", "/a");
    assert_eq!(first, id("", "щит", "/a"));
    for other in [id("", "цех", "/a"), id("", "щит", "/b"), id("prefix = 'p'", "щит", "/a")]
    {
        assert_ne!(first, other);
    }
}
