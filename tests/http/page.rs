//! The status page in a browser.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::browser::Browser;
use crate::gateway::{Gateway, SAG_ALARM, five_devices, full_host, page_address, small_meter};
use crate::support::{Daemon, Device, Wire, device, eventually, models, pollgate};

const NO_COMPLAINTS: [&str; 0] = [];
const WITH_HISTORY: &str = "listen = 0\n[output.history]";
// As WebDriver numbers them.
const ENTER: &str = "\u{E007}";
const ESCAPE: &str = "\u{E00C}";
const END: &str = "\u{E010}";

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn alarms_values_charts_and_events_show_on_a_desktop_and_a_phone() {
    let (_wire, buses) = five_devices();
    let gateway = Gateway::polling(&buses);
    for start in [Browser::desktop, Browser::phone] {
        let browser = start();
        browser.open(&gateway.url());
        browser.wait_for("#summary", "5 of 5 devices online");
        browser.wait_for("main > section:first-of-type", "overvoltage_alarm");
        browser.wait_for(".device[data-colour=warn]", "overvoltage_alarm");
        browser.wait_for("#events li", "overvoltage_alarm");
        browser.wait_for("figure:has(.line)", "-2000 to 2000");
        browser.wait_for("figure .bars title", "Order 11: 1.7 %");
        assert!(!browser.scrolls_sideways());

        browser.type_into("#search", "Regulator voltage_l1_l3");
        browser.wait_for("#range", "1–1 of 1");
        browser.wait_for(".row:has(.line path) .tag", "assumed");
        let origins = "performance.getEntriesByType('resource').map(r => new URL(r.name).host)";
        let origins = browser.evaluate(&format!("[...new Set({origins})]"));
        assert_eq!(origins, json!([gateway.address]));
        assert_eq!(browser.complaints(), NO_COMPLAINTS);
    }
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn hostile_names_stay_text() {
    let name = format!("<img src=x onerror=alert(1)>\"&#/%щит电表{}", "W".repeat(40));
    let profile = format!(
        "name = '{name}'
        point = [
          {{ name = '{name}', address = 0, unit = '{name}', assumed = '{name}' }},
          {{ name = '{name}_alarm', address = 1, bit = 0, description = '{name}' }},
          {{ name = 'state', address = 2, enum = {{ 1 = '{name}' }} }},
          {{ name = '{name}harmonic.3', address = 3, unit = '{name}' }},
        ]"
    );
    let wire = Wire::tcp([(1, Device::default().with(0, &[1; 4]))]);
    let quoted = name.replace('"', "\\\"");
    let buses = format!("name = '{name}'\n{}{}", wire.bus(&quoted), device(&quoted, "odd.toml", 1));
    let gateway = Gateway::start(Gateway::site(&buses, WITH_HISTORY).with("odd.toml", &profile));
    let browser = Browser::phone();
    browser.open(&gateway.url());
    for place in [
        "h1",
        "#alarms .point",
        ".bus h2",
        ".device h3",
        ".headline .name",
        "option",
        ".row .point",
        ".row .unit",
        ".row .value",
        ".row .why",
        "figcaption",
        "#events b",
    ] {
        browser.wait_for(place, &name);
    }
    browser.click(".device h3 a");
    browser.wait_for("#heading h2", &name);
    browser.wait_for("#tree a", &name);
    browser.wait_for("#range", "1–4 of 4");
    assert!(!browser.scrolls_sideways());
    browser.click("#heading .headline");
    browser.wait_for("#history[open] h2", &name);
    browser.wait_for("#history-facts", &name);
    assert_eq!(browser.evaluate("document.querySelectorAll('img').length"), 1);
    assert!(!browser.scrolls_sideways());
    assert_eq!(browser.complaints(), NO_COMPLAINTS);
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn stale_values_look_stale_and_so_does_a_page_without_its_daemon() {
    let (wire, buses) = small_meter();
    let mut gateway = Gateway::polling(&buses);
    let browser = Browser::desktop();
    let style = |selector, property| {
        browser
            .evaluate(&format!("getComputedStyle(document.querySelector('{selector}')).{property}"))
    };
    browser.open(&gateway.url());
    browser.wait_for(".row:not(.stale) .value", "18446744073709551615");

    wire.device(1, |meter| meter.online = false);
    browser.wait_for(".row.stale", "230.1Vstale");
    browser.wait_for(".device", "offline");
    assert_ne!(style(".row", "backgroundImage"), "none");
    wire.device(1, |meter| meter.online = true);
    browser.wait_for(".row:not(.stale)", "230.1");

    gateway.daemon.signal(Signal::SIGSTOP);
    browser.wait_for("#lost:not([hidden])", "does not answer");
    browser.wait_for(".row.stale", "230.1");
    assert_eq!(style("main", "filter"), "grayscale(1)");
    gateway.daemon.signal(Signal::SIGCONT);
    browser.wait_for("body:not(.lost) #contact", "live");

    gateway.daemon.stop();
    browser.wait_for("title", "No contact");
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn a_fully_fitted_host_is_one_screenful() {
    let wire = Wire::tcp([(1, full_host().with(16776, &[2250]))]);
    let gateway = Gateway::polling(&(wire.bus("lan") + &device("room", "ontek-grid", 1)));
    eventually("all of the host's points", || {
        let good = gateway.json("/api/devices")["devices"][0]["points"]["good"].as_u64();
        good.filter(|&good| good > 30_000)
    });
    let browser = Browser::desktop();
    browser.open(&gateway.url());
    browser.wait_for("#range", "1–25 of 3");
    browser.click("#next");
    browser.wait_for("#range", "26–50 of 3");
    assert!(browser.texts("*").len() < 2000);

    browser.click(".device h3 a");
    for block in ["battery", "battery.1", "battery.1.cell", "battery.1.cell.2"] {
        let link = format!("#tree a[href$='block={block}']");
        browser.wait_for(&link, "");
        browser.click(&link);
        browser.wait_for("#listed", block);
    }
    assert!(browser.texts("*").len() < 2500);
    browser.go("back");
    browser.wait_for("#tree [aria-current=true]", "cell");
    browser.go("forward");
    browser.go("refresh");
    browser.wait_for(".row .reading", "2.25V");
    wire.device(1, |host| host.set(16776, &[2125]));
    browser.wait_for(".row .reading", "2.125V");
    let sizes = "performance.getEntriesByType('resource').map(r => r.decodedBodySize)";
    assert!(browser.evaluate(&format!("Math.max(...{sizes})")).as_u64().unwrap() < 64_000);
    assert_eq!(browser.complaints(), NO_COMPLAINTS);
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn what_is_offline_or_lost_is_named_on_a_phones_first_screen() {
    let mut host = models::ontek(&[101, 201]);
    host.set_coils(201, &[1, 0]);
    let meters = (2..=6).map(|unit| (unit, Device::default().with(0, &[2301, 0, 0, 0, 0])));
    let wire = Wire::tcp(meters.chain([(1, host)]));
    wire.device(6, |meter| meter.online = false);
    let mut buses = wire.bus("lan");
    buses.extend((2..=6).map(|unit| device(&format!("meter-{unit}"), "small.toml", unit)));
    let gateway = Gateway::polling(&(buses + &device("room", "ontek-grid", 1)));
    let browser = Browser::phone();
    browser.open(&gateway.url());
    browser.wait_for("#alarms li:first-child", "offlinemeter-6");
    browser.wait_for("#alarms li", "room ups.2");
    browser.wait_for(".device[data-colour=warn]", "Lost: ups.2");
    browser.wait_for(".device[data-colour=good]", "voltage230.1V");
    assert_eq!(browser.texts(".device h3")[..3], ["meter-6", "room", "meter-2"]);
    let end = "document.querySelector('#alarms').getBoundingClientRect().bottom";
    assert_eq!(browser.evaluate(&format!("{end} < innerHeight")), true);
    assert!(!browser.scrolls_sideways());

    browser.click("#alarms a[href$='block=ups.2']");
    browser.wait_for("#tree .troubled[aria-current=true]", "1 lost");
    browser.wait_for("#heading .back", "meter-6");
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn a_value_opens_its_history_with_its_dip_and_its_limit_by_keyboard() {
    let (wire, buses) = small_meter();
    let gateway = Gateway::start(Gateway::site(&(buses + SAG_ALARM), WITH_HISTORY));
    let browser = Browser::desktop();
    browser.open(&gateway.url());
    browser.wait_for(".device[data-colour=good]", "230.1");
    wire.device(1, |meter| meter.set(0, &[1815]));
    browser.wait_for(
        "#alarms li",
        "criticalmeter sag on voltageRaised at 181.5 V (limit: below 207 V)",
    );
    browser.wait_for("#events li", "181.5 V");
    wire.device(1, |meter| meter.set(0, &[2301]));
    browser.wait_for("#alarms", "No standing alarms");

    browser.type_into(".headline", ENTER);
    browser.wait_for("#history-facts", "Lowest181.5 V");
    browser.wait_for("#plot .limit", "sag");
    browser.click("#spans [value='30d']");
    browser.wait_for("#spans [aria-pressed=true]", "Month");
    browser.wait_for("#history-facts", "Highest230.1 V");
    browser.type_into("#plot", END);
    browser.wait_for("#readout", "230.1 V");
    browser.type_into("#plot", ESCAPE);
    eventually("the first address", || (browser.evaluate("location.hash") == "").then_some(()));
    assert_eq!(browser.texts(":focus .name"), ["voltage"]);
    assert_eq!(browser.complaints(), NO_COMPLAINTS);
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn without_history_a_chart_says_so_and_is_live_with_a_gap_for_an_outage() {
    let (wire, buses) = small_meter();
    let gateway = Gateway::polling(&buses);
    let browser = Browser::phone();
    browser.open(&format!("{}#device=meter&point=voltage", gateway.url()));
    browser.wait_for("#history-note", "[output.history]");
    browser.wait_for("#history-facts", "Highest230.1 V");
    wire.device(1, |meter| meter.online = false);
    browser.wait_for("#history-head", "stale");
    wire.device(1, |meter| meter.set(0, &[2400]));
    wire.device(1, |meter| meter.online = true);
    browser.wait_for("#history-facts", "Highest240 V");
    let line = "document.querySelector('#plot .mean').getAttribute('d')";
    assert_eq!(browser.evaluate(&format!("{line}.match(/M/g).length")), 2);
    browser.click("#close");
    browser.wait_for("#history:not([open])", "");
    browser.wait_for("#heading h2", "meter");
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn a_browser_logs_in_with_the_token_as_its_password() {
    let (_wire, buses) = small_meter();
    let gateway = Gateway::start(Gateway::site(&buses, "listen = 0\ntoken = 'hunter2'"));
    let browser = Browser::desktop();
    browser.open(&format!("http://anyone:hunter2@{}/", gateway.address));
    browser.wait_for(".row", "230.1");
}

#[test]
#[ignore = "needs chromium: run tests/run.sh"]
fn the_demo_prints_the_address_of_a_page_with_waveforms() {
    let mut demo = Daemon::spawn(pollgate().args(["demo", "--listen", "127.0.0.1:0"]));
    let browser = Browser::desktop();
    browser.open(&format!("http://{}/", page_address(&demo)));
    browser.wait_for("#summary", "5 of 5 devices online");
    browser.wait_for("figure:has(.line)", "64 samples");
    demo.stop();
}
