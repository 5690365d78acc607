use super::Client;
use crate::testing::profile;

#[test]
fn every_encoding_gets_a_plausible_value() {
    let client = Client::new(profile(
        "[[block]]
        valid = 'id == 103 and length >= 50'
        point = [
          { address = 0, name = 'id', hidden = true },
          { address = 1, name = 'length', hidden = true },
          { address = 2, name = 'sf', type = 'i16', hidden = true },
          { address = 3, name = 'voltage', unit = 'V', scale_factor = 'sf' },
          { address = 4, name = 'voltage_l1', unit = 'V', type = 'f16' },
          { address = 5, name = 'voltage_l2', unit = 'V', divisor = 27, decimals = 1 },
          { address = 6, name = 'voltage_l3', unit = 'V', type = 'u32', encoding = 'mod10000', scale = 0.01 },
          { address = 8, name = 'clock', type = 'u32', epoch = '2000-01-01' },
          { address = 10, name = 'serial', type = 'string', length = 3, encoding = 'utf16' },
          { address = 13, name = 'mac', type = 'mac' },
          { address = 16, name = 'faults', bit_names = { 1 = 'hot' }, list = true, typical = 'hot' },
        ]",
    ));
    for name in ["voltage", "voltage_l1", "voltage_l2", "voltage_l3"] {
        assert!((220.0..240.0).contains(&client.number(name)), "{name}");
    }
    assert_eq!(
        ["clock", "serial", "mac", "faults"].map(|name| client.text(name)),
        ["2026-03-01T08:00:00", "SIM", "02:A0:02:A1:02:A2", r#"["hot"]"#]
    );
}

#[test]
fn a_read_that_breaks_the_devices_rules_is_refused() {
    let is_served = |rule: &str, start, count| {
        let body = format!(
            "{rule}\npoint = [{{ name = 'a', address = 0, count = 5 }}, {{ name = 'b', address = 5, alone = {} }}]",
            rule.is_empty()
        );
        Client::new(profile(&body)).answer(&[3, 0, start, 0, count]).unwrap()[0] == 3
    };
    assert!(
        is_served("device.even_reads = true", 1, 2) && !is_served("device.even_reads = true", 1, 3)
    );
    assert!(
        is_served("device.align_reads = 2", 2, 2) && !is_served("device.align_reads = 2", 1, 2)
    );
    assert!(is_served("", 5, 1) && !is_served("", 4, 2));
}
