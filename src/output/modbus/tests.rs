use std::io;
use std::time::Duration;

use proptest::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::task::JoinHandle;
use tokio::time::{Instant, advance};

use super::answer::answer;
use super::connection::serve;
use super::settings::Units;
use super::*;
use crate::model::{Block, Body, Bus, Device, Roster, Span, Table, Unit, Update, Values};
use crate::testing::device;

const IDLE: Duration = Duration::from_secs(120);
const READ_10: [u8; 5] = [3, 0, 10, 0, 1];
const STALE: [u8; 2] = [0x83, 0x0B];

fn roster(devices: &[&Arc<Device>]) -> Roster {
    let devices = devices.iter().copied().cloned().collect();
    let (name, link, health) = Default::default();
    [Arc::new(Bus { name, link, devices, health })].into()
}

fn serving_a_meter() -> (Mirror, Arc<Device>) {
    let (mut mirror, meter) = (Mirror::default(), device("meter", &[]));
    mirror.serve(&roster(&[&meter]), &Units::default());
    (mirror, meter)
}

fn poll(device: &Arc<Device>, table: Table, start: u16, words: &[u16], secs: u64) -> Arc<Update> {
    let block = Block { span: Span::new(table, start, words.len() as u16), words: words.into() };
    let fresh_for = Duration::from_secs(secs);
    Update::now(device, Body::Values(Values { raw: vec![block], fresh_for, ..Values::default() }))
}

#[tokio::test(start_paused = true)]
async fn a_read_may_span_polls_but_no_gap_and_no_other_table() {
    let (mut mirror, meter) = serving_a_meter();
    mirror.note(&poll(&meter, Table::Holding, 10, &[0x0102, 3], 60));
    mirror.note(&poll(&meter, Table::Holding, 12, &[4], 60));
    mirror.note(&poll(&meter, Table::Input, 0xFFFF, &[5], 60));
    mirror.note(&poll(&meter, Table::Coil, 0, &[0, 1, 0, 1, 1, 0, 0, 0, 0, 1], 60));
    let cases: [(&[u8], &[u8]); 11] = [
        (&[3, 0, 10, 0, 3], &[3, 6, 1, 2, 0, 3, 0, 4]),
        (&[1, 0, 1, 0, 9], &[1, 2, 0b1101, 1]),
        (&[4, 0xFF, 0xFF, 0, 1], &[4, 2, 0, 5]),
        (&[4, 0xFF, 0xFF, 0, 2], &[0x84, 2]),
        (&[3, 0, 10, 0, 4], &[0x83, 2]),
        (&[4, 0, 10, 0, 1], &[0x84, 2]),
        (&[3, 0, 10, 0, 0], &[0x83, 3]),
        (&[3, 0, 10, 0, 126], &[0x83, 3]),
        (&[3, 0, 10], &[0x83, 3]),
        (&[6, 0, 10, 0, 1], &[0x86, 1]),
        (&[15, 0, 0, 0, 64, 1, 0], &[0x8F, 1]),
    ];
    for (request, reply) in cases {
        assert_eq!(answer(&mirror, Unit(1), request), reply, "{request:?}");
    }
    assert_eq!(answer(&mirror, Unit(2), &READ_10), [0x83, 0x0A]);
}

#[tokio::test(start_paused = true)]
async fn each_register_goes_stale_at_its_own_pace() {
    let (mut mirror, meter) = serving_a_meter();
    assert_eq!(answer(&mirror, Unit(1), &READ_10), STALE);
    mirror.note(&poll(&meter, Table::Holding, 11, &[1], 180));
    mirror.note(&poll(&meter, Table::Holding, 10, &[7, 8], 30));
    advance(Duration::from_secs(30)).await;
    assert_eq!(answer(&mirror, Unit(1), &[3, 0, 10, 0, 2]), STALE);
    assert_eq!(answer(&mirror, Unit(1), &[3, 0, 11, 0, 1]), [3, 2, 0, 8]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_register_is_stale_however_long_it_had_left() {
    let (mut mirror, meter) = serving_a_meter();
    mirror.note(&poll(&meter, Table::Holding, 10, &[7, 8], 180));
    let unread = vec![Span::new(Table::Holding, 10, 1)];
    mirror.note(&Update::now(&meter, Body::Values(Values { unread, ..Values::default() })));
    assert_eq!(answer(&mirror, Unit(1), &READ_10), STALE);
    assert_eq!(answer(&mirror, Unit(1), &[3, 0, 11, 0, 1]), [3, 2, 0, 8]);
}

#[tokio::test(start_paused = true)]
async fn nothing_from_before_an_outage_is_served_after_it() {
    let (mut mirror, meter) = serving_a_meter();
    mirror.note(&poll(&meter, Table::Holding, 10, &[7], 180));
    mirror.note(&Update::now(&meter, Body::Offline { reason: "no reply".into() }));
    assert_eq!(answer(&mirror, Unit(1), &READ_10), STALE);
    assert_eq!(answer(&mirror, Unit(1), &[3, 0, 99, 0, 1]), STALE);
    mirror.note(&poll(&meter, Table::Holding, 11, &[8], 180));
    assert_eq!(answer(&mirror, Unit(1), &READ_10), STALE);
    assert_eq!(answer(&mirror, Unit(1), &[3, 0, 11, 0, 1]), [3, 2, 0, 8]);
}

#[tokio::test(start_paused = true)]
async fn a_reload_never_shows_one_device_as_another() {
    let (mut mirror, meter) = serving_a_meter();
    mirror.note(&poll(&meter, Table::Holding, 10, &[7], 60));
    mirror.serve(&roster(&[&meter]), &Units::default());
    assert_eq!(answer(&mirror, Unit(1), &READ_10), [3, 2, 0, 7]);
    mirror.serve(&roster(&[&meter, &device("rival", &[])]), &Units::default());
    assert_eq!(answer(&mirror, Unit(1), &READ_10), [0x83, 0x0A]);
    mirror.serve(&roster(&[&device("meter", &[])]), &Units::default());
    mirror.note(&poll(&meter, Table::Holding, 10, &[7], 60));
    assert_eq!(answer(&mirror, Unit(1), &READ_10), STALE);
}

/// Its server echoes each request.
fn connect() -> (DuplexStream, JoinHandle<io::Result<()>>) {
    let (client, server) = duplex(64);
    (client, tokio::spawn(serve(server, IDLE, |_, request| request.to_vec())))
}

#[tokio::test(start_paused = true)]
async fn requests_may_come_a_byte_at_a_time_and_idleness_ends_quietly() {
    let (mut client, server) = connect();
    let requests = [0xAB, 0xCD, 0, 0, 0, 3, 9, 3, 1].repeat(2);
    for byte in &requests {
        advance(Duration::from_millis(100)).await;
        client.write_u8(*byte).await.unwrap();
    }
    let (idle_since, mut replies) = (Instant::now(), Vec::new());
    client.read_to_end(&mut replies).await.unwrap();
    assert_eq!((replies, idle_since.elapsed()), (requests, IDLE));
    server.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_client_that_is_stuck_or_speaks_no_modbus_is_dropped() {
    let never_reads = [0, 1, 0, 0, 0, 2, 1, 3].repeat(12);
    let cases: [(&[u8], &str); 5] = [
        (&[0, 1, 0], "stalled"),
        (&never_reads, "stalled"),
        (b"GET / HTTP/1.1\r\n", "not Modbus TCP"),
        (&[0, 1, 0, 0, 0, 255, 1], "not Modbus TCP"),
        (&[0, 1, 0, 0, 0, 1, 1], "not Modbus TCP"),
    ];
    for (sent, cause) in cases {
        let (mut client, server) = connect();
        client.write_all(sent).await.unwrap();
        assert!(server.await.unwrap().unwrap_err().to_string().contains(cause), "{sent:?}");
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(512))]

    #[test]
    fn any_request_gets_its_data_or_an_exception(
        function in prop_oneof![0..6u8, any::<u8>()],
        data in prop::collection::vec(prop_oneof![0..2u8, any::<u8>()], 0..7),
    ) {
        let (mut mirror, meter) = serving_a_meter();
        for table in Table::ALL {
            mirror.note(&poll(&meter, table, 0, &[1; 600], 3600));
        }
        let reply = answer(&mirror, Unit(1), &[&[function], &data[..]].concat());
        let is_data = (1..=4).contains(&reply[0]) && usize::from(reply[1]) == reply.len() - 2;
        prop_assert!(is_data || matches!(reply[1..], [1..=3]));
        prop_assert_eq!(reply[0] | 0x80, function | 0x80);
    }
}
