use super::*;
use crate::bus::BusConfig;
use crate::config::Config;
use crate::document;
use crate::model::{Span, Table};
use crate::protocol::Request;

fn bus(keys: &str) -> Result<BusConfig, String> {
    let text = format!(
        "[[bus]]\nname = 'b'\ndevice = [{{ name = 'd', profile = 'kr-102', unit = 1 }}]\n{keys}"
    );
    let root = document::parse("c.toml", text.as_bytes()).unwrap();
    let config = Config::read(&root, Path::new("/nonexistent/c.toml"), true);
    Ok(config.map_err(|mistake| mistake.to_string())?.buses.remove(0))
}

#[test]
fn each_link_is_read_and_is_written_so_that_it_reads_the_same() {
    let cases = [
        ("serial = '/p'", "/p at 9600 8N1"),
        (
            "serial = '/p'\nframing = 'ASCII'\ndata_bits = 7\nparity = 'even'",
            "/p at 9600 7E1, ASCII",
        ),
        ("serial = '/p'\nframing = 'ascii'", "/p at 9600 8N1, ASCII"),
        ("tcp = 'h'", "Modbus TCP h:502"),
        ("tcp = 'h'\nframing = 'rtu'\nbaud = 1200", "RTU over TCP h:502"),
        ("tcp = 'h'\nframing = 'ascii'", "ASCII over TCP h:502"),
        ("rtu_over_tcp = 'h:1'", "RTU over TCP h:1"),
        ("rtu_over_tcp = 'h:1'\nframing = 'ascii'", "ASCII over TCP h:1"),
        ("udp = 'h'", "Modbus UDP h:502"),
        ("udp = 'h'\nframing = 'rtu'", "RTU over UDP h:502"),
        ("udp = 'h'\nframing = 'ascii'\ndata_bits = 7", "ASCII over UDP h:502"),
    ];
    for (keys, shown) in cases {
        let endpoint = bus(keys).unwrap().endpoint;
        assert_eq!(endpoint.to_string(), shown);
        assert_eq!(bus(&endpoint.config_lines()).unwrap().endpoint, endpoint);
    }
}

#[test]
fn keys_that_do_not_go_together_are_refused() {
    let cases = [
        ("serial = '/p'\nframing = 'tcp'", "with `serial`, the framing is"),
        ("rtu_over_tcp = 'h'\nframing = 'tcp'", "with `rtu_over_tcp`, the framing is"),
        ("serial = '/p'\ndata_bits = 7", "set framing = \"ascii\""),
        ("udp = 'h'\nbaud = 9600", "`baud` does not apply"),
        ("udp = 'h'\nconnect_pause = '1s'", "`connect_pause` applies only"),
        ("udp = 'h'\nframing = 'rtu'\nrs485 = true", "`rs485` applies only"),
        ("udp = 'h'\ntcp = 'h'", "exactly one of"),
    ];
    for (keys, words) in cases {
        let mistake = bus(keys).unwrap_err();
        assert!(mistake.contains(words), "{mistake}");
    }
}

#[test]
fn an_ascii_request_costs_its_characters() {
    let keys = "serial = '/p'\nframing = 'ascii'\nbaud = 10000\ndata_bits = 7\nparity = 'even'";
    let BusConfig { endpoint, devices, .. } = bus(keys).unwrap();
    let cost = devices[0].cost;
    let time = cost.of(&Request::Read(Span::new(Table::Holding, 0, 10)));
    let silence = endpoint.line().unwrap().silence();
    // A character takes a millisecond. The request has 17, and the reply 51.
    assert_eq!(time - cost.response_time - silence, Duration::from_millis(68));
}
