use super::*;
use crate::output::mqtt::testing::{read_settings, settings};

#[test]
fn urls_have_default_ports_and_may_be_ipv6() {
    for (written, meant) in [
        ("MQTT://Broker.lan/", "mqtt://broker.lan:1883"),
        ("tcp://[::1]", "mqtt://[::1]:1883"),
        ("mqtt://[fe80::1]:11883", "mqtt://[fe80::1]:11883"),
    ] {
        let settings = read_settings(&format!("url = '{written}'"), Path::new("")).unwrap();
        assert_eq!(settings.broker.to_string(), meant);
    }
}

#[test]
fn sizes_take_decimal_and_binary_units() {
    let settings = settings("queue_limit = '1.5 GB'\nmax_packet_size = '128KiB'");
    assert_eq!((settings.queue_limit.0, settings.max_packet_size.0), (1_500_000_000, 131_072));
}

#[test]
fn a_password_file_is_read_anew_and_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    let read = |content: &str| {
        std::fs::write(folder.path().join("secret"), content).unwrap();
        read_settings("url = 'mqtt://b'\nusername = 'u'\npassword_file = 'secret'", folder.path())
    };
    let first = read("\u{FEFF} hunter2\r\n").unwrap();
    assert_eq!(first.load_password().unwrap(), " hunter2");
    assert!(!format!("{first:?}").contains("hunter2"));
    assert_ne!(read("other").unwrap(), first);
    assert!(read("\n").unwrap().check_credentials().unwrap_err().one_line().contains("empty"));
}

#[test]
fn mistakes_name_their_cause_and_no_secret() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("text"), "hunter2").unwrap();
    for (text, expected) in [
        ("url = 'broker:1883'", "neither mqtt:// nor mqtts://"),
        ("url = 'mqtt://me:hunter2@broker'", "use `username`"),
        ("url = 'me:hunter2@broker'", "use `username`"),
        ("url = 'mqtt://broker:99999'", "from 1 to 65535"),
        ("url = 'mqtt://:1883'", "no valid host"),
        ("url = 'mqtt://b/plant'", "`prefix`"),
        ("url = 'mqtt://b'\npassword = 'hunter2'", "use `password_file` or `password_env`"),
        ("url = 'mqtt://b'\npassword_file = 'text'", "needs a `username`"),
        ("url = 'mqtt://b'\nusername = 'u'\npassword_file = 'none'", "cannot read"),
        ("url = 'mqtt://b'\nusername = 'u'\npassword_env = 'POLLGATE_UNSET'", "is not set"),
        ("url = 'mqtt://b'\nca_file = 'text'", "needs an mqtts:// URL"),
        ("url = 'mqtts://b'\nca_file = 'text'", "no certificate in PEM form"),
        ("url = 'mqtt://b'\nprefix = 'plant/#'", "wildcards"),
        ("url = 'mqtt://b'\nprefix = '$SYS'", "belong to the broker"),
        ("url = 'mqtt://b'\ndeadband = 1", "needs `only_changes = true`"),
        ("url = 'mqtt://b'\nonly_changes = true\ndeadband = '-1%'", "cannot be negative"),
        ("url = 'mqtt://b'\nqueue_limit = 500", "a size with its unit"),
        ("url = 'mqtt://b'\nqueue_limit = '1kB'", "from 10 kB to 1 TB"),
        ("url = 'mqtt://b'\nkeep_alive = '100ms'", "from 1s to 1h"),
        ("url = 'mqtt://b'\nversion = 4", "\"3.1.1\""),
        ("url = 'mqtt://b'\nqos = 2", "from 0 to 1"),
        ("url = 'mqtt://b'\nmax_in_flight = 0", "from 1 to 65535"),
        ("url = 'mqtt://b'\nmax_rate = 0", "from 1 to"),
        ("url = 'mqtt://b'\nalpn = 'mqtt'", "needs an mqtts:// URL"),
    ] {
        let mistake = match read_settings(text, folder.path()) {
            Ok(settings) => settings.check_credentials().unwrap_err().one_line(),
            Err(mistake) => mistake,
        };
        assert!(mistake.contains(expected) && !mistake.contains("hunter2"), "{mistake}");
    }
}
