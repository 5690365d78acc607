use std::sync::Arc;
use std::time::Duration;

use super::*;

const BUS: &str = "[[bus]]\nname = 'panel'\nserial = '/dev/ttyUSB0'\n";
const DEVICE: &str = "[[bus.device]]\nname = 'kr'\nprofile = 'kr-102'\nunit = 1\n";

fn read(text: &str) -> Result<Config, String> {
    let root = document::parse("site.toml", text.as_bytes());
    root.and_then(|root| Config::read(&root, Path::new("/site/site.toml"), true))
        .map_err(|mistake| mistake.to_string())
}

#[test]
fn no_value_of_an_output_is_quoted() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("site.toml");
    let mqtt = "[output.mqtt]\nurl = 'mqtt://b'\n";
    for (top, rest, named) in [
        ("", format!("{mqtt}passwd = 'hunter2'"), "unknown key `passwd`"),
        ("", format!("{mqtt}password: \"hunter2\""), "in `password`"),
        ("", format!("{mqtt}user = hunter2"), "in `user`"),
        ("", format!("{mqtt}user = \"hunter2"), "in `user`"),
        ("", format!("{mqtt}hunter2=="), ":10:"),
        ("", format!("{mqtt}user = \"\"\"\nhunter2\\q\"\"\""), ":11:"),
        ("", format!("{mqtt}keep_alive = ' Hunter2'"), "this value is not a time"),
        ("", format!("{mqtt}queue_limit = 'hunter2MB'"), "in `queue_limit`"),
        ("", "[output.http]\ntokn = 'hunter2'".into(), "did you mean `token`?"),
        ("", "[output.http]\nlisten = 'hunter2'".into(), "in `listen`"),
        ("", "[output.http]\ntoken_env = 'hunter2'".into(), "in `token_env`"),
        ("", "[output.http]\ntoken_file = 'hunter2'".into(), "in `token_file`"),
        ("", "[output.modbus]\nlisten = '[::1]:5'\nmax_connections = 7654321".into(), "1 to 512"),
        ("", "[output]\nhttp = { key = 'hunter2', listen = 1 }".into(), "unknown key `key`"),
        ("", "[output]\nhttp = { token = 'a, hunter2', listen = 'x' }".into(), "in `listen`"),
        ("", "[outptu.mqt]\nkey = hunter2".into(), "in `key`"),
        ("", "[mqtt] # hunter2".into(), "unknown key `mqtt`"),
        ("", "#[output.http]\ntokn = 'hunter2'".into(), "unknown key `tokn`"),
        ("", "#[output.influx]\napi_key = 'hunter2'".into(), "unknown key `api_key`"),
        ("", "#[output.influx]\nX-ApiKey: hunter2".into(), "in `X-ApiKey`"),
        ("", "#[output.mqtt]\nmqtt_pass = hunter2".into(), "in `mqtt_pass`"),
        ("", "#[output.http]\nAuthorization = 'hunter2".into(), "in `Authorization`"),
        ("", "output.http.key = 'hunter2'".into(), "unknown key `output`"),
        ("output.http.key = 'hunter2'\n", String::new(), "unknown key `key`"),
        ("ouput = { http = { key = 'hunter2' } }\n", String::new(), "did you mean `output`?"),
        ("output = { http = {\nname = 'hunter2' } }\n", String::new(), "unknown key `name`"),
    ] {
        std::fs::write(&path, format!("{top}{BUS}{DEVICE}{rest}")).unwrap();
        let mistake =
            Config::load(&path).and_then(|config| config.check_credentials()).unwrap_err();
        for shown in [mistake.to_string(), mistake.one_line()] {
            assert!(shown.contains("site.toml:") && shown.contains(named), "{shown}");
            assert!(!shown.contains("unter2") && !shown.contains("7654321"), "{shown}");
        }
    }
    std::fs::write(&path, format!("{mqtt}{BUS}buad = 9600\n{DEVICE}")).unwrap();
    assert!(Config::load(&path).unwrap_err().one_line().contains("buad = 9600"));
}

#[test]
fn the_timeout_is_the_devices_the_buses_the_profiles_or_half_a_second() {
    let timeout = |bus: &str, profile: &str, device: &str| {
        let config =
            read(&format!("{BUS}{bus}\n{}{device}", DEVICE.replace("kr-102", profile))).unwrap();
        config.buses[0].devices[0].peer.timeout.as_millis()
    };
    assert_eq!(timeout("", "kr-102", ""), 500);
    assert_eq!(timeout("", "breaker-2h", ""), 700);
    assert_eq!(timeout("timeout = '1s'", "breaker-2h", ""), 1000);
    assert_eq!(timeout("timeout = '1s'", "breaker-2h", "timeout = '2s'"), 2000);
}

#[test]
fn groups_take_their_pace_from_the_device_the_profile_or_the_user() {
    let poll_groups = |keys: &str| {
        let config = read(&format!("{BUS}{DEVICE}{keys}")).unwrap();
        config.buses[0].devices[0]
            .poll_list
            .poll_groups
            .iter()
            .map(|poll_group| (poll_group.interval, poll_group.live))
            .collect::<Vec<_>>()
    };
    let seconds = Duration::from_secs;
    assert_eq!(poll_groups(""), [(seconds(1), true), (seconds(60), false)]);
    assert_eq!(poll_groups("interval = '5min'"), [(seconds(300), true)]);
    assert_eq!(
        poll_groups("pace = { Settings = 'demand', 'wave*' = '30s' }"),
        [(seconds(1), true), (seconds(30), false)]
    );
}

#[test]
fn devices_that_are_set_up_alike_share_their_tables() {
    let keys = "override.frequency.scale = 0.1\n";
    let config = read(&format!(
        "{BUS}{DEVICE}{keys}{}{keys}",
        DEVICE.replace("'kr'", "'two'").replace("= 1", "= 2")
    ))
    .unwrap();
    let [one, two] = &config.buses[0].devices[..] else { panic!() };
    assert!(Arc::ptr_eq(&one.profile, &two.profile) && Arc::ptr_eq(&one.poll_list, &two.poll_list));
}

#[test]
fn a_corrected_device_has_its_own_copy_of_the_corrected_points_alone() {
    let config = read(&format!(
        "prefer_units = ['mA']\n{BUS}{}{}confirm_within = '9s'\n{}",
        DEVICE.replace("kr-102", "eastron-sdm630"),
        "[[bus.device]]\nname = 'two'\nprofile = 'eastron-sdm630'\nunit = 2\n",
        "override.current_l1.scale = 40\noverride.current_l2.unit = 'kA'\noverride.current_l3.unit = '%'",
    ))
    .unwrap();
    let [one, two] = [0, 1].map(|index| &config.buses[0].devices[index].profile);
    let is_shared = |&id: &_| {
        std::ptr::eq(one.point(id), two.point(id))
            && std::ptr::eq(&one.catalog[id], &two.catalog[id])
    };
    let own: Vec<_> = one.ids().filter(|id| !is_shared(id)).collect();
    let readings = |profile: &crate::profile::Profile| {
        let reading = |&id| {
            // 2.0 as a float.
            let span = profile.point(id).span.unwrap();
            let blocks = [crate::model::Block { span, words: vec![0x4000, 0] }];
            let (value, info) = (profile.evaluate(id, &blocks[..]).unwrap(), &profile.catalog[id]);
            format!("{} {value} {}", info.name, info.about.unit)
        };
        own.iter().map(reading).collect::<Vec<_>>()
    };
    assert_eq!(readings(one), ["current_l1 2000 mA", "current_l2 2000 mA", "current_l3 2000 mA"]);
    assert_eq!(readings(two), ["current_l1 80000 mA", "current_l2 2000000 mA", "current_l3 2.0 %"]);
    assert!(one.shared_identities().len() > two.shared_identities().len());
}

#[test]
fn the_wait_for_a_write_is_set_for_a_device_or_for_some_of_its_points() {
    let waits = |keys: &str| {
        let other = DEVICE.replace("'kr'", "'two'").replace("= 1", "= 2");
        let config = read(&format!("{BUS}{other}confirm_within = '30s'\n{DEVICE}{keys}")).unwrap();
        let profile = &config.buses[0].devices[1].profile;
        ["mode", "ct_ratio"]
            .map(|name| profile.confirm_within(profile.find(name).unwrap()).as_secs())
    };
    assert_eq!(waits(""), [2, 2]);
    assert_eq!(waits("confirm_within = '5s'"), [5, 5]);
    assert_eq!(waits("confirm_within = '5s'\noverride.mode.confirm_within = '8s'"), [8, 5]);
    assert_eq!(waits("override.'*' = { scale = 1, confirm_within = '8s' }"), [8, 8]);
}

#[test]
fn only_a_change_of_meaning_changes_a_bus() {
    let digest = |text: String| read(&text).unwrap().buses[0].digest;
    assert_eq!(
        digest(format!("{BUS}{DEVICE}")),
        digest(format!("# new\n{BUS}\n\n{}", DEVICE.replace('\'', "\"")))
    );
    assert_ne!(digest(format!("{BUS}{DEVICE}")), digest(format!("{BUS}{DEVICE}interval = '2s'")));
}

#[test]
fn a_config_outside_etc_keeps_its_state_beside_it() {
    assert_eq!(read(&format!("{BUS}{DEVICE}")).unwrap().state_dir, Path::new("/site/site.state"));
    assert_eq!(
        default_state_dir(Path::new("/etc/pollgate/pollgate.toml")),
        Path::new("/var/lib/pollgate")
    );
}

#[test]
fn addresses_get_modbuses_port_or_a_reason() {
    let cases = [
        ("plc", Some("plc:502")),
        ("[::1]", Some("[::1]:502")),
        ("[::1]:5020", Some("[::1]:5020")),
        ("::1", None),
        ("plc:0", None),
        ("tcp://plc:502", None),
    ];
    for (written, expected) in cases {
        assert_eq!(check_address(written).ok().as_deref(), expected);
    }
}

#[test]
fn mistakes_name_their_place_and_the_fix() {
    let other = |from: &str, to: &str| format!("{BUS}{DEVICE}{}", DEVICE.replace(from, to));
    let with = |keys: &str| format!("{BUS}{DEVICE}{keys}");
    let cases = [
        (other("'kr'", "'second'"), "site.toml:11:8", "unit 1 is already used, at site.toml:7:8"),
        (other("= 1", "= 2"), "site.toml:9:8", "device name `kr` is already used"),
        (
            with(&BUS.replace("panel", "second").replace("dev/", "dev/./")),
            "site.toml:10:10",
            "port /dev/ttyUSB0 is already used",
        ),
        (with("").replace("kr-102", "kr-120"), "site.toml:6:11", "did you mean `kr-102`?"),
        (with("").replace("kr-102", "gone.toml"), "site.toml:6:11", "cannot read /site/gone.toml"),
        (with("").replace("= 1", "= 256"), "site.toml:7:8", "from 0 to 255"),
        (with("points = ['frequncy']"), "site.toml:8:11", "did you mean `frequency`?"),
        (with("pace.setings = '1h'"), "site.toml:8:6", "did you mean `settings`?"),
        (with("writable = ['mod']"), "site.toml:8:13", "did you mean `mode`?"),
        (with("repeats.steps = 2"), "site.toml:8:9", "no numbered repeat"),
        (with("override.mode.scale = 2"), "site.toml:8:23", "only to numbers"),
        (with("exclude = '*'"), "site.toml:4:1", "no point is left"),
        (with("interval = 1"), "site.toml:8:12", "has no unit"),
        (format!("{BUS}tcp = 'plc'\n{DEVICE}"), "site.toml:4:7", "exactly one of"),
        (String::new(), "site.toml:1:1", "add a [[bus]]"),
    ];
    for (text, place, fix) in cases {
        let error = read(&text).err().unwrap();
        assert!(error.contains(place) && error.contains(fix), "{error}");
    }
}

#[test]
fn a_pattern_that_opens_nothing_gets_a_hint() {
    let config = read(&format!("{BUS}{DEVICE}writable = ['baud*']")).unwrap();
    assert!(config.hints[0].one_line().contains("makes nothing writable"));
}
