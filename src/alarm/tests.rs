use super::*;
use crate::config::Config;
use crate::document;
use crate::model::Fault;

const PROFILE: &str = "name = 'p'
point = [
    { name = 'voltage', address = 0, phases = true, unit = 'V' },
    { name = 'mode', address = 3, enum = { 0 = 'local', 1 = 'remote' } },
    { name = 'door_alarm', address = 4, bit = 0 },
]
[[block]]
name = 'ups'
count = 2
address = 10
stride = 10
present = 'fitted'
point = [{ name = 'fitted', address = 0, bit = 0 }, { name = 'load', address = 1 }]
";
const LOW: &str = "{ name = 'low', point = 'voltage_l*', below = 207, hysteresis = 3 }";

/// A device on simulated time.
struct Watched {
    alarms: Alarms,
    start: Instant,
}

fn config(keys: &str) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("p.toml"), PROFILE).unwrap();
    let text = format!(
        "[[bus]]\nname = 'b'\nserial = 'none'\n[[bus.device]]\nname = 'd'\nprofile = 'p.toml'\nunit = 1\n{keys}"
    );
    let root = document::parse("c.toml", text.as_bytes()).unwrap();
    Config::read(&root, &folder.path().join("c.toml"), false).map_err(|mistake| mistake.to_string())
}

fn words(alarms: Vec<Alarm>) -> String {
    let sign = |alarm: &Alarm| if alarm.active { '+' } else { '-' };
    alarms.iter().map(|alarm| format!("{}{alarm}", sign(alarm))).collect()
}

impl Watched {
    fn new(rules: &str) -> Self {
        let device =
            config(&format!("alarm = [{rules}]")).unwrap().buses.remove(0).devices.remove(0);
        let alarms = Alarms::new(device.profile, device.alarms, device.poll_list.polled.clone());
        Self { alarms, start: Instant::now() }
    }

    fn at(&self, second: u32) -> ReadAt {
        let time = Timestamp::from_second(second.into()).unwrap();
        ReadAt { time, instant: self.start + Duration::from_secs(second.into()) }
    }

    /// From text such as `voltage_l1=230 mode=bad`.
    fn values(&self, readings: &str) -> Values {
        let mut values = Values::default();
        for (name, text) in readings.split(' ').filter_map(|pair| pair.split_once('=')) {
            let reading = match (text.parse(), document::parse_decimal(text)) {
                _ if text == "bad" => Err(Fault::NoReading),
                (Ok(bit), _) => Ok(Value::Bool(bit)),
                (_, Ok(number)) => Ok(Value::exact(number)),
                _ => Ok(Value::text(text)),
            };
            values.readings.push((self.alarms.profile.find(name).unwrap(), reading));
        }
        values
    }

    fn read(&mut self, second: u32, readings: &str) -> String {
        words(self.alarms.take(&self.values(readings), self.at(second)))
    }

    /// Polls once a second, and gives `+`, `-` or `.` for each poll.
    fn follow(&mut self, point: &str, readings: &str) -> String {
        let polls = (0..).zip(readings.split(' '));
        let sign = |(second, text)| self.read(second, &format!("{point}={text}")).chars().next();
        polls.map(sign).map(|sign| sign.unwrap_or('.')).collect()
    }

    fn succeed(&mut self, earlier: &Self, is_restart: bool) -> String {
        let known = earlier.alarms.known().map(|old| Alarm { restored: is_restart, ..old.clone() });
        words(self.alarms.inherit(known.collect(), self.at(99).time))
    }
}

#[test]
fn each_match_has_its_alarm_with_value_and_limit() {
    assert_eq!(
        Watched::new(LOW).read(0, "voltage_l1=230 voltage_l2=181.5"),
        "+low: voltage_l2 is 181.5 V (limit: below 207 V)"
    );
}

#[test]
fn hysteresis_delays_only_the_clearing_and_bad_readings_decide_nothing() {
    let signs = Watched::new(LOW).follow("voltage_l1", "bad 207 206.9 bad off 209.9 210 208");
    assert_eq!(signs, "..+...-.");
    let mut high =
        Watched::new("{ name = 'h', point = 'voltage_l1', above = 250, hysteresis = 5 }");
    assert_eq!(high.follow("voltage_l1", "250 251 246 245"), ".+.-");
}

#[test]
fn a_delay_begins_anew_at_a_normal_reading_and_pauses_at_a_bad_one() {
    let delayed = || Watched::new(&LOW.replace(" }", ", delay = '3s' }"));
    assert_eq!(delayed().follow("voltage_l1", "1 1 1 230 1 1 1 1 230"), ".......+-");
    assert_eq!(delayed().follow("voltage_l1", "1 bad bad bad bad 1 1 1"), ".......+");
    assert_eq!(delayed().follow("voltage_l1", "1 bad 1 bad 1 bad 1"), "......+");
}

#[test]
fn an_outage_ends_a_delay_but_no_alarm() {
    let mut device = Watched::new(&LOW.replace(" }", ", delay = '3s' }"));
    device.read(0, "voltage_l1=1");
    assert!(device.read(3, "voltage_l1=1 voltage_l2=1").starts_with("+low: voltage_l1"));
    device.alarms.interrupt();
    assert_eq!(device.read(60, "voltage_l1=1 voltage_l2=1"), "");
    assert_eq!(device.alarms.known().count(), 1);
}

#[test]
fn a_profiles_alarm_can_be_delayed_or_muted() {
    let signs = |rule| Watched::new(rule).follow("door_alarm", "true true true false");
    assert_eq!(signs(""), "+..-");
    assert_eq!(signs("{ point = '*', delay = '2s' }"), "..+-");
    assert_eq!(signs("{ point = 'door_alarm', mute = true }"), "....");
    assert_eq!(signs("{ point = '*', mute = true }, { point = 'door*', mute = false }"), "+..-");
}

#[test]
fn equals_takes_names_and_a_formula_joins_polls() {
    let mut local = Watched::new("{ name = 'l', point = 'mode', equals = 'local' }");
    assert_eq!(local.follow("mode", "remote local bad remote"), ".+.-");
    let mut both = Watched::new("{ name = 'x', when = \"voltage_l1 < 100 and mode == 'remote'\" }");
    assert_eq!(both.read(0, "voltage_l1=5"), "");
    assert!(both.read(1, "mode=remote").starts_with("+x: voltage_l1 is 5 V (when "));
    assert_eq!(both.read(2, "voltage_l1=230 mode=bad"), "");
    assert!(both.read(3, "mode=local").starts_with("-x: voltage_l1 is 230 V"));
}

#[test]
fn a_sum_waits_until_it_knows_which_slots_are_empty() {
    let mut device =
        Watched::new("{ name = 'idle', point = 'mode', when = 'sum(ups.*.load) < 9' }");
    assert_eq!(device.read(0, "mode=local ups.1.load=5"), "");
    let asked = device.alarms.unseen();
    let raised = device.alarms.take_answer(&asked, &Values::default(), device.at(5));
    assert!(words(raised).starts_with("+idle"));
}

#[test]
fn a_formula_is_cleared_once_a_sub_device_that_it_needs_is_removed() {
    let mut device = Watched::new("{ name = 'x', when = 'voltage_l1 > 9 and ups.1.load > 80' }");
    assert!(device.read(0, "voltage_l1=230 ups.1.load=90").starts_with("+x"));
    let gone = vec![device.alarms.profile.find("ups.1.load").unwrap()];
    let cleared = device.alarms.take(&Values { gone, ..Values::default() }, device.at(1));
    assert_eq!(words(cleared), "-x: voltage_l1 is no longer watched");
    assert_eq!(device.read(2, "voltage_l1=230"), "");
    assert!(device.read(3, "ups.1.load=90").starts_with("+x"));
}

#[test]
fn a_reload_raises_nothing_again_and_a_restart_announces_with_the_old_time() {
    let mut first = Watched::new(LOW);
    first.read(7, "voltage_l1=1 voltage_l2=1");
    for is_restart in [false, true] {
        let mut next = Watched::new(&LOW.replace(" }", ", delay = '1h' }"));
        assert_eq!(next.succeed(&first, is_restart), "");
        let announced = next.alarms.take(&next.values("voltage_l1=208"), next.at(100));
        assert_eq!(announced.len(), usize::from(is_restart));
        assert!(announced.iter().all(|alarm| alarm.restored && alarm.active));
        assert!(next.read(101, "voltage_l1=1 voltage_l2=230").starts_with("-low: voltage_l2"));
        let since: Vec<_> = next.alarms.known().map(|alarm| alarm.since.as_second()).collect();
        assert_eq!(since, [7]);
    }
}

#[test]
fn an_alarm_that_is_no_longer_watched_is_cleared() {
    let mut first = Watched::new(LOW);
    first.read(0, "voltage_l1=1 door_alarm=true");
    assert_eq!(
        Watched::new("{ point = 'door_alarm', mute = true }").succeed(&first, false),
        "-low: voltage_l1 is no longer watched-door_alarm is no longer watched"
    );
}

#[test]
fn mistakes_are_named() {
    for (rule, expected) in [
        ("name = 'a', point = 'voltage_l1'", "needs one of `above`"),
        ("name = 'a', point = 'voltage_l1', above = 2, below = 1", "only one of"),
        ("point = 'voltage_l1', above = 2", "`name`"),
        ("name = 'a', point = 'voltag', above = 2", "no point `voltag`"),
        ("name = 'a', point = 'mode', above = 2", "no number"),
        ("name = 'a', point = 'mode', equals = 'Local'", "never equals"),
        ("name = 'a', point = 'mode', equals = 'local', hysteresis = 1", "`above` and `below`"),
        ("name = 'a', point = 'voltage_l1', above = 2, hysteresis = -1", "negative"),
        ("name = 'a', point = 'voltage_l1', above = 2, severity = 'fatal'", "critical"),
        ("name = 'a', point = 'voltage_l1', above = 2, mute = true", "a profile's alarms"),
        ("name = 'a', when = \"mode == 'Local'\"", "never equals"),
        ("name = 'a', when = 'voltage_l1 + 1'", "true or false"),
        ("name = 'a', when = 'value > 1'", "needs `point`"),
        ("name = 'a', when = 'sum(ups.*.load) > 1'", "needs `point`"),
        ("name = 'a', when = 'volts > 1'", "no point `volts`"),
        ("name = 'low', point = 'voltage_l1', above = 2", "already has an alarm"),
    ] {
        let mistake = config(&format!("alarm = [{LOW}, {{ {rule} }}]")).err().unwrap_or_default();
        assert!(mistake.contains(expected), "{rule}: {mistake}");
    }
}

#[test]
fn a_point_that_is_not_polled_gets_a_warning() {
    let keys = format!("exclude = ['voltage*']\nlog_changes = ['voltage_l1']\nalarm = [{LOW}]");
    let hints: Vec<_> = config(&keys).unwrap().hints.iter().map(|hint| hint.one_line()).collect();
    assert_eq!(hints.iter().filter(|hint| hint.contains("not polled")).count(), 2, "{hints:?}");
}

#[test]
fn a_formula_gets_a_warning_if_only_some_of_its_matches_lack_an_input() {
    let hints = |excluded: &str| {
        let rule = "{ name = 'x', point = 'ups.*.fitted', when = 'load > 80' }";
        let config = config(&format!("exclude = ['{excluded}']\nalarm = [{rule}]")).unwrap();
        config.hints.iter().map(|hint| hint.one_line()).collect::<String>()
    };
    assert!(hints("ups.2.load").contains("ups.2.load is not polled"), "{}", hints("ups.2.load"));
    assert_eq!(hints("ups.2.*"), "");
}
