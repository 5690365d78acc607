use proptest::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::Instant;

use super::*;
use crate::link::Line;
use crate::link::framer::Mode;
use crate::sim::units::{DeviceSpec, Units};
use crate::sim::{mbap, serial_line};

const READ_VOLTAGES: [u8; 8] = [0x03, 0x03, 0x00, 0x01, 0x00, 0x03, 0x55, 0xE9];

/// The client's end of a link to a breaker at unit 3. Without a line it speaks Modbus TCP.
fn connect(line: Option<Line>) -> DuplexStream {
    let profile = Arc::new(builtin("breaker-2h").unwrap());
    let spec = DeviceSpec {
        name: String::new(),
        source: String::new(),
        profile,
        unit: Unit(3),
        lenient: false,
    };
    let (units, (client, server)) = (Units::new(&[spec]), duplex(1024));
    tokio::spawn(async move {
        match line {
            Some(line) => serial_line::serve(server, Mode::Rtu, line, &units).await,
            None => mbap::serve(server, &units).await,
        }
    });
    client
}

#[test]
fn a_device_keeps_its_limits() {
    let breaker = Client::of("breaker-2h");
    assert_eq!(breaker.answer(&[3, 0, 0, 0, 44]).unwrap().len(), 90);
    assert_eq!(breaker.answer(&[3, 0, 0, 0, 45]), Some(vec![0x83, 3]));
    assert_eq!(breaker.answer(&[3, 0, 0x4D, 0, 2]), Some(vec![0x83, 2]));
    assert_eq!(breaker.answer(&[4, 0, 0, 0, 1]), Some(vec![0x84, 1]));
    let seventeen = [&[0x10, 0, 0x22, 0, 17, 34][..], &[0; 34]].concat();
    assert_eq!(breaker.answer(&seventeen), Some(vec![0x90, 3]));
}

#[test]
fn a_write_whose_counts_disagree_is_refused() {
    let client = Client::new(crate::testing::profile(
        "point = [{ name = 'relay', table = 'coil', address = 0, count = 9, writable = true }]",
    ));
    assert_eq!(client.answer(&[0x0F, 0, 0, 0, 9, 2, 0b101, 1]), Some(vec![0x0F, 0, 0, 0, 9]));
    assert_eq!(client.answer(&[1, 0, 0, 0, 9]), Some(vec![1, 2, 0b101, 1]));
    assert_eq!(client.answer(&[0x0F, 0, 0, 0, 9, 1, 0]), Some(vec![0x8F, 3]));
    assert_eq!(client.answer(&[0x10, 0, 0, 0x80, 0, 0]), Some(vec![0x90, 3]));
    assert_eq!(client.answer(&[5, 0, 0, 0, 1]), Some(vec![0x85, 3]));
}

#[test]
fn a_device_that_is_silent_on_errors_says_nothing() {
    let meter = Client::of("harmonic-meter");
    assert_eq!(meter.answer(&[4, 0, 2, 0, 2]), Some(vec![4, 4, 0, 1, 0, 40]));
    assert_eq!(meter.answer(&[3, 0, 7, 0, 1]), None);
    assert_eq!(meter.answer(&[6, 0, 2, 0, 1]), None);
}

#[test]
fn a_lenient_device_reads_gaps_as_zero_but_nothing_that_is_write_only() {
    let host = Client::of("ontek-grid");
    assert_eq!(host.answer(&[3, 0, 200, 0, 1]), Some(vec![0x83, 2]));
    host.device.borrow_mut().lenient = true;
    assert_eq!(host.answer(&[3, 0, 200, 0, 1]), Some(vec![3, 2, 0, 0]));
    assert_eq!(host.answer(&[3, 0, 100, 0, 1]), Some(vec![0x83, 2]));
}

#[test]
fn a_scattered_reply_has_no_byte_count() {
    let regulator = Client::of("kr-102");
    assert_eq!(regulator.answer(&[0x41, 2, 0, 0, 1, 0, 39, 2]), Some(vec![0x41, 0, 2, 0, 7, 0, 5]));
    let nine_groups = [&[0x41, 9][..], &[0, 0, 1].repeat(9)].concat();
    assert_eq!(regulator.answer(&nine_groups), Some(vec![0xC1, 3]));
}

#[tokio::test(start_paused = true)]
async fn a_reply_takes_its_time_on_the_wire_and_noise_is_passed_over() {
    let mut client = connect(Some(Line::default()));
    client.write_all(&[0x03, 0x10, 0xFF]).await.unwrap();
    for byte in READ_VOLTAGES {
        tokio::task::yield_now().await;
        client.write_all(&[byte]).await.unwrap();
    }
    let (sent, mut reply) = (Instant::now(), [0; 11]);
    client.read_exact(&mut reply).await.unwrap();
    assert_eq!(reply[..5], [3, 3, 6, 0, 230]);
    // 19 bytes at 9600 baud, and a response time of 200 ms.
    assert_eq!(sent.elapsed().as_millis(), 220);
}

#[tokio::test(start_paused = true)]
async fn modbus_tcp_reports_a_missing_unit_and_drops_a_client_of_another_protocol() {
    let mut client = connect(None);
    client.write_all(&[0xAB, 0xCD, 0, 0, 0, 6, 9, 3, 0, 1, 0, 1]).await.unwrap();
    client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    let mut replies = Vec::new();
    client.read_to_end(&mut replies).await.unwrap();
    assert_eq!(replies, [0xAB, 0xCD, 0, 0, 0, 3, 9, 0x83, 0x0B]);
}

#[test]
fn any_request_gets_a_reply_to_its_function_or_silence() {
    let clients = ["kr-102", "harmonic-meter", "breaker-2h"].map(Client::of);
    let function = prop_oneof![1..=6u8, 15..=16u8, Just(0x41), any::<u8>()];
    let byte = prop_oneof![Just(0), 0..5u8, 0..0x55u8, Just(0xFF), any::<u8>()];
    let data =
        prop_oneof![prop::collection::vec(byte.clone(), 4), prop::collection::vec(byte, 0..12)];
    proptest!(crate::testing::seeded(4096), |(function in function, data in data)| {
        for client in &clients {
            let reply = client.answer(&[&[function], &data[..]].concat());
            prop_assert!(reply.is_none_or(|reply| reply[0] | 0x80 == function | 0x80 && reply.len() <= 253));
        }
    });
}

proptest! {
    #![proptest_config(crate::testing::seeded(256))]

    #[test]
    fn a_frame_is_found_behind_any_noise(mut received in prop::collection::vec(any::<u8>(), 0..40)) {
        received.extend(READ_VOLTAGES);
        prop_assert_eq!(serial_line::take_request(&mut received), Some((Unit(3), READ_VOLTAGES[1..6].to_vec())));
        prop_assert!(received.is_empty());
    }
}
