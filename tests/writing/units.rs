//! `prefer_units`, and what `check` says of `writable` and `range`.

use serde_json::json;

use crate::Rig;
use crate::support::{Device, Site, Wire, device};

const PROFILE: &str = r#"
name = "heater"
point = [
  { address = 0, name = "power", scale = 0.1, unit = "W" },
  { address = 1, name = "limit", unit = "W", writable = true, range = [0, 9000], special = { 9999 = "off" } },
  { address = 2, name = "rated", type = "f32", unit = "MW" },
  { name = "spare", formula = "limit - power", unit = "W" },
  { name = "is_hot", formula = "power > 1000" },
]
command = [{ name = "boost", steps = [{ write = "limit", value = 3000 }, { wait = "limit == 3000", within = "1s" }] }]
"#;

#[test]
fn values_formulas_ranges_writes_and_commands_agree_on_a_preferred_unit() {
    let wire = Wire::serial([(1, Device::default().with(0, &[12345, 2000, 0x3DCC, 0xCCCD]))]);
    let keys = "timeout = '2s'\nwritable = ['limit', 'boost']\noverride.limit.range = [1, 2.5]\n";
    let heater = device("d", "heater.toml", 1);
    let config = format!("prefer_units = ['kW']\n{}{heater}{keys}", wire.bus("b"));
    let rig = Rig { site: Site::new(&config).with("heater.toml", PROFILE), wire };
    let read = rig.site.run("read d --json").json();
    let values =
        json!({ "power": 1.2345, "limit": 2, "rated": 100, "spare": 0.7655, "is_hot": true });
    assert_eq!((&read["values"], &read["units"]["spare"]), (&values, &json!("kW")));
    rig.refused("write d limit 1500", 2, "allows 1 to 2.5");
    rig.refused("write d limit 1.0005", 2, "cannot hold");
    rig.confirmed("write d limit 1.5kW");
    rig.confirmed("command d boost");
    assert_eq!(rig.writes(), [(6, 1, 1500), (6, 1, 3000)]);

    rig.site.set_config(&config.replace("'kW'", "'kW', 'W'"));
    rig.site.run("check").expect(2, &["`kW` is already preferred"]);
    rig.site.set_config(&config.replace("'kW'", "'hp'"));
    rig.site.run("check").expect(2, &["nothing can be converted to `hp`"]);
}

#[test]
fn check_warns_of_a_wide_pattern_and_of_a_range_that_is_no_alarm() {
    let warnings =
        |keys| Rig::breaker(keys).site.run("check --json").json()["warnings"].to_string();
    assert_eq!(warnings("writable = ['long_delay_current', 'key_*']"), "[]");
    assert!(warnings("writable = ['long_*']").contains("a protection setting (long_delay_current"));
    assert!(warnings("override.voltage_l1.range = [207, 253]").contains("docs/alarms.md"));
}
