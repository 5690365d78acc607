//! TLS and passwords.

use std::process::Command;

use crate::mosquitto::Broker;
use crate::support::Output;
use crate::{Plant, pki};

const CONNECTED: &str = "connected to the MQTT broker";

#[test]
#[ignore = "needs mosquitto and openssl: run tests/run.sh"]
fn tls_takes_a_private_ca_and_a_client_certificate_and_each_failure_says_what_to_try() {
    let mut broker = Broker::new();
    pki::make(broker.folder());
    broker.start_with(
        "cafile ca.pem\ncertfile broker.pem\nkeyfile broker.key\nrequire_certificate true\n\
         use_identity_as_username true",
    );
    let subscriber = broker.subscribe();
    let plant = Plant::new("");
    for name in ["ca.pem", "gateway.pem", "gateway.key", "stranger.pem", "stranger.key"] {
        std::fs::copy(broker.folder().join(name), plant.site.path(name)).unwrap();
    }
    let run = |host: &str, keys: &str| {
        let url = format!("[output.mqtt]\nurl = '{host}:{}'\n", broker.port);
        plant.configure("plant", &(url + keys));
        plant.site.run("run --once")
    };
    let files = |ca: &str, cert: &str, key: &str| {
        format!("ca_file = '{ca}.pem'\ncert_file = '{cert}.pem'\nkey_file = '{key}.key'")
    };
    let (secure, right) = ("mqtts://127.0.0.1", files("ca", "gateway", "gateway"));
    run(secure, &files("stranger", "gateway", "gateway")).expect(0, &["check `ca_file`"]);
    run("mqtts://localhost", &right).expect(0, &["subjectAltName"]);
    run(secure, "ca_file = 'ca.pem'").expect(0, &["`cert_file`"]);
    run(secure, &files("ca", "stranger", "stranger")).expect(0, &["`cert_file`"]);
    run("mqtt://127.0.0.1", "").expect(0, &["mqtts://"]);
    run(secure, &files("ca", "stranger", "gateway")).expect(0, &["not the key of"]);
    plant.site.run("check").expect(2, &["not the key of"]);
    run(secure, &files("ca", "gateway", "missing")).expect(0, &["cannot read", "`key_file`"]);
    plant.site.run("check").expect(2, &["cannot read", "`key_file`"]);
    assert!(subscriber.messages().is_empty());

    let records = run(secure, &right).expect(0, &[CONNECTED]).records();
    subscriber.wait_for("pollgate/meter/values", |r| r == records.of("values", "meter")[0]);
    assert_eq!(subscriber.records().of("values", "meter").len(), 8);
    assert!(broker.log().contains("u'gateway'"), "{}", broker.log());
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn the_password_comes_from_a_file_or_the_environment_and_is_never_logged() {
    let mut broker = Broker::new();
    let arguments = ["-c", "-b", "passwords", "plant", "hunter2 пароль"];
    Output::of(Command::new("mosquitto_passwd").args(arguments).current_dir(broker.folder()))
        .expect(0, &[]);
    broker.start_with("password_file passwords");
    let plant = Plant::new("");
    plant.site.write("right", "hunter2 пароль\n");
    plant.site.write("wrong", "hunter2\n");
    for (key, code, expected) in [
        ("password_file = 'wrong'", 0, "it refuses the login"),
        ("password_file = 'right'", 0, CONNECTED),
        ("password_env = 'MQTT_SECRET'", 0, CONNECTED),
        ("password = 'hunter2'", 2, "use `password_file` or `password_env`"),
    ] {
        plant.configure("plant", &format!("{}username = 'plant'\n{key}", broker.section()));
        let mut command = plant.site.command(&["run", "--once"]);
        let output = Output::of(command.env("MQTT_SECRET", "hunter2 пароль"));
        assert!(!format!("{output:?}").contains("hunter2"), "{output:?}");
        output.expect(code, &[expected]);
    }
}
