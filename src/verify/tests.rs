use std::time::Duration;

use tokio::time::Instant;

use super::*;
use crate::document;
use crate::model::{Block, Span, Table, Values};
use crate::profile::Profile;
use crate::testing::profile;

const METER: &str = "point = [
  { address = 0, name = 'voltage', scale = 0.1, unit = 'V' },
  { address = 1, name = 'current', scale = 0.01, unit = 'A' },
  { address = 2, name = 'apparent_power', scale = 0.001, unit = 'kVA' },
]";

fn report(profile: &Profile, rounds: &[&[u16]]) -> Report {
    let snapshot = |words: &&[u16]| {
        let mut snapshot = Snapshot::default();
        snapshot.add(Table::Holding, 0, words);
        snapshot
    };
    let chosen: Vec<_> = profile.ids().collect();
    Verifier::new(profile, &chosen).report(&rounds.iter().map(snapshot).collect::<Vec<_>>())
}

fn outcome(rounds: &[&[u16]]) -> Outcome {
    report(&profile(METER), rounds).identities[0].result
}

fn texts(body: &str) -> Vec<String> {
    let profile = profile(body);
    profile.identities().iter().map(|identity| identity.text(&profile)).collect()
}

#[test]
fn units_and_resolution_decide_the_outcome() {
    assert_eq!(outcome(&[&[2300, 1000, 2300]]), Outcome::Holds);
    assert_eq!(outcome(&[&[2300, 1000, 2000]]), Outcome::Fails);
    assert_eq!(outcome(&[&[2300, 1000, 0]]), Outcome::Fails);
    assert_eq!(outcome(&[&[2300, 0, 0]]), Outcome::Untestable);
    assert_eq!(outcome(&[&[2300, 1, 0]]), Outcome::Untestable);
}

#[test]
fn what_the_profile_rounds_away_is_no_failure() {
    let rounded = profile(&METER.replace("unit = 'kVA'", "unit = 'kVA', decimals = 0"));
    let outcome = |words: &[u16]| report(&rounded, &[words]).identities[0].result;
    assert_eq!(outcome(&[2300, 1000, 2300]), Outcome::Untestable);
    assert_eq!(outcome(&[2300, 2800, 6440]), Outcome::Holds);
    assert_eq!(outcome(&[2300, 2800, 64_400]), Outcome::Fails);
}

#[test]
fn a_moving_load_is_no_failure_and_hides_none() {
    let lagging: [&[u16]; 3] = [&[2300, 1000, 4600], &[2300, 2000, 2300], &[2300, 1000, 4600]];
    assert_eq!(outcome(&lagging), Outcome::Untestable);
    let one_step: [&[u16]; 3] = [&[2300, 1000, 2300], &[2300, 2000, 2300], &[2300, 2000, 4600]];
    assert_eq!(outcome(&one_step), Outcome::Holds);
    let a_tenth: [&[u16]; 3] = [&[2300, 1000, 230], &[2300, 2000, 460], &[2300, 500, 115]];
    assert_eq!(outcome(&a_tenth), Outcome::Fails);
}

#[test]
fn two_points_that_fit_alike_are_both_named_and_a_mains_voltage_is_not() {
    let report = report(&profile(METER), &[&[2300, 1000, 230]]);
    let mut mends: Vec<_> =
        report.findings[0].candidates.iter().map(|one| one.overrides.join("")).collect();
    mends.sort();
    assert_eq!(
        mends,
        [
            "override.\"apparent_power\" = { scale = 0.01 }",
            "override.\"current\" = { scale = 0.001 }"
        ]
    );
}

#[test]
fn a_gap_that_fits_no_cause_gets_none() {
    for power in [0, 1700, 58, 31_000] {
        let report = report(&profile(METER), &[&[2300, 1000, power]]);
        assert!(report.findings.is_empty(), "{report:?}");
        assert_eq!(report.unexplained, ["apparent_power = voltage × current"]);
    }
}

#[test]
fn a_negative_phase_read_as_unsigned_is_found() {
    let meter = profile(
        "point = [{ address = 0, name = 'active_power', phases = true, unit = 'W' },
                  { address = 3, name = 'active_power', unit = 'W' }]",
    );
    let report = report(&meter, &[&[900, (-400i16).cast_unsigned(), 800, 1300]]);
    let advice = &report.findings[0].candidates[0];
    assert_eq!((advice.cause, advice.points.join(" ").as_str()), ("type", "active_power_l2"));
}

#[test]
fn repeats_share_an_override_only_if_they_share_the_fault() {
    let host = profile(
        "[[block]]\nname = 'ups'\ncount = 3\naddress = 0\nstride = 1
         point = [{ address = 0, name = 'input_frequency', scale = 0.1, unit = 'Hz' }]",
    );
    let mend = |words: &[u16]| report(&host, &[words]).findings[0].candidates[0].overrides.join("");
    assert_eq!(mend(&[5000, 4999, 5001]), "override.\"ups.*.input_frequency\" = { scale = 0.01 }");
    assert_eq!(mend(&[500, 4999, 500]), "override.\"ups.2.input_frequency\" = { scale = 0.01 }");
}

#[test]
fn identities_are_derived_stated_replaced_and_skipped() {
    assert_eq!(texts(METER), ["apparent_power = voltage × current"]);
    assert!(texts(&format!("skip_identities = ['current']\n{METER}")).is_empty());
    assert!(texts(&METER.replace("'A'", "'%'")).is_empty());
    let stated =
        "identity = [{ point = 'app*_power', product = ['voltage', 'current'], factor = 3 }]";
    assert_eq!(texts(&format!("{stated}\n{METER}")), ["apparent_power = 3 × voltage × current"]);
}

#[test]
fn a_product_adds_up_the_phases_of_an_unbalanced_load() {
    let breaker = profile(
        "identity = [{ point = 'power', product = ['voltage', ['current_l1', 'current_l2', 'current_l3']] }]
         point = [{ address = 0, name = 'voltage', unit = 'V' },
                  { address = 1, name = 'current', phases = true, unit = 'A' },
                  { address = 4, name = 'power', unit = 'kW' }]",
    );
    let checked = &report(&breaker, &[&[230, 10, 400, 590, 230]]).identities[0];
    assert_eq!(checked.identity, "power = voltage × (current_l1 + current_l2 + current_l3)");
    assert_eq!((checked.result, checked.expected), (Outcome::Holds, Some(230.0)));
}

#[test]
fn a_wrong_identity_is_refused_with_its_cause() {
    for (row, cause) in [
        ("point = 'voltage'", "needs one of"),
        ("point = 'volts', near = 230", "no point `volts`"),
        ("point = 'voltage', sum = ['curent']", "no point `curent`"),
        ("point = 'voltage', sum = []", "cannot be empty"),
        ("point = 'voltage', between = [2, 1]", "least value comes first"),
        ("point = 'voltage', near = 230, tolerance = 5", "percentage"),
    ] {
        let text = format!("name = 't'\nidentity = [{{ {row} }}]\n{METER}");
        let mistake =
            Profile::read(&document::parse("t.toml", text.as_bytes()).unwrap()).unwrap_err();
        assert!(mistake.to_string().contains(cause), "{mistake}");
    }
}

/// The seconds of an hour's polling at which the daemon would warn.
fn warnings(registers: impl Fn(u64) -> [u16; 3]) -> Vec<u64> {
    let (meter, start) = (profile(METER), Instant::now());
    let (identities, mut monitor) = (meter.identities(), IdentityMonitor::default());
    let warns = |&second: &u64| {
        let raw =
            vec![Block { span: Span::new(Table::Holding, 0, 3), words: registers(second).into() }];
        let readings = meter.ids().map(|id| (id, meter.evaluate(id, raw.as_slice()))).collect();
        let values = Values { readings, raw, ..Values::default() };
        monitor.check(&meter, &identities, &values, start + Duration::from_secs(second)).is_some()
    };
    (0..3600).filter(warns).collect()
}

#[test]
fn the_daemon_warns_once_and_only_of_a_lasting_failure() {
    assert_eq!(warnings(|_| [2300, 1000, 230]), [36]);
    assert!(warnings(|second| [2300, 1000, if second % 60 < 30 { 230 } else { 2300 }]).is_empty());
    let restless = |second| if second % 8 < 4 { [2300, 1000, 4600] } else { [2300, 2000, 2300] };
    assert!(warnings(restless).is_empty());
}
