use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

#[derive(Debug)]
struct Unit {
    largest: u16,
    /// Addresses that must not be read.
    holes: Vec<u16>,
    scatter: Option<Scatter>,
}

impl Unit {
    fn allows(&self, request: &Request) -> bool {
        let spans = request.spans();
        let total: u16 = spans.iter().map(|span| span.count).sum();
        let within_limits = match (request, self.scatter) {
            (Request::Read(_), _) => total <= self.largest,
            (_, Some(scatter)) => {
                total <= scatter.registers && spans.len() <= scatter.groups.into()
            }
            (_, None) => false,
        };
        within_limits
            && !spans.iter().flat_map(|span| span.addresses()).any(|at| self.holes.contains(&at))
    }
}

impl Rules for Unit {
    fn largest_read(&self, _: Table) -> u16 {
        self.largest
    }

    fn may_join(&self, before: Span, after: Span) -> bool {
        !self.holes.iter().any(|hole| (before.start..after.start).contains(hole))
    }

    fn scatter(&self) -> Option<Scatter> {
        self.scatter
    }
}

fn at_9600(response_ms: u64) -> Cost {
    Cost::rtu(
        Duration::from_micros(1042),
        Duration::from_micros(3646),
        Duration::from_millis(response_ms),
    )
}

/// Tries every division of the spans among requests, and every way to group each request.
fn brute_force(spans: &[Span], unit: &Unit, cost: Cost) -> Duration {
    let Some((&first, others)) = spans.split_first() else { return Duration::ZERO };
    let divisions = (0..1u32 << others.len()).filter_map(|chosen| {
        let part =
            |side| (0..others.len()).filter(move |i| chosen >> i & 1 == side).map(|i| others[i]);
        let groupings = (0..1u32 << chosen.count_ones()).map(|joins| {
            let mut groups = vec![first];
            for (index, span) in part(1).enumerate() {
                let joined =
                    groups.pop_if(|_| joins >> index & 1 == 1).map_or(span, |last| last.hull(span));
                groups.push(joined);
            }
            Request::Scatter { function: 0x41, spans: groups.into() }
        });
        let requests = groupings.chain([Request::Read(part(1).fold(first, Span::hull))]);
        let cheapest = requests
            .filter(|request| unit.allows(request))
            .map(|request| cost.of(&request))
            .min()?;
        Some(cheapest + brute_force(&part(0).collect::<Vec<_>>(), unit, cost))
    });
    divisions.min().unwrap()
}

/// Lays spans out from (gap before, length, whether the gap is a hole).
fn laid_out(table: Table, shape: &[(u16, u16, bool)]) -> (Vec<Span>, Vec<u16>) {
    let (mut spans, mut holes, mut next) = (Vec::new(), Vec::new(), 0);
    for &(gap, count, is_hole) in shape {
        holes.extend((is_hole && gap > 0).then_some(next));
        spans.push(Span::new(table, next + gap, count));
        next += gap + count;
    }
    (spans, holes)
}

fn checked_cost(spans: &[Span], unit: &Unit, cost: Cost) -> Duration {
    let requests = plan(spans.iter().copied(), &[], unit, cost);
    assert!(requests.iter().all(|request| unit.allows(request)), "{requests:?}");
    for &span in spans {
        assert!(
            requests.iter().flat_map(Request::spans).any(|read| read.contains(span)),
            "{span} is split or left out"
        );
    }
    requests.iter().map(|request| cost.of(request)).sum()
}

fn shape(
    longest_gap: u16,
    atoms: std::ops::Range<usize>,
) -> impl Strategy<Value = Vec<(u16, u16, bool)>> {
    vec((prop_oneof![0..3u16, 0..longest_gap], 1..=6u16, prop::bool::weighted(0.25)), atoms)
}

proptest! {
    #![proptest_config(crate::testing::seeded(200))]

    #[test]
    fn register_plans_are_the_cheapest_there_are(
        shape in shape(30, 1..7), largest in 6..50u16, response_ms in 0..60u64,
        scatter in prop::option::weighted(0.7, (1..5u8, 4..30u16)),
    ) {
        let (spans, holes) = laid_out(Table::Holding, &shape);
        let scatter = scatter.map(|(groups, registers)| Scatter { function: 0x41, groups, registers });
        let (unit, cost) = (Unit { largest, holes, scatter }, at_9600(response_ms));
        prop_assert_eq!(checked_cost(&spans, &unit, cost), brute_force(&spans, &unit, cost));
    }

    #[test]
    fn coil_plans_are_the_cheapest_there_are(shape in shape(300, 1..7), largest in 6..500u16, response_ms in 0..10u64) {
        let (spans, holes) = laid_out(Table::Coil, &shape);
        let (unit, cost) = (Unit { largest, holes, scatter: None }, at_9600(response_ms));
        prop_assert_eq!(checked_cost(&spans, &unit, cost), brute_force(&spans, &unit, cost));
    }

    #[test]
    fn a_large_scattered_plan_is_sound_and_never_worse_than_plain_reads(shape in shape(30, 13..40)) {
        let (spans, holes) = laid_out(Table::Holding, &shape);
        let scatter = Some(Scatter { function: 0x41, groups: 8, registers: 125 });
        let scattering = Unit { largest: 125, holes: holes.clone(), scatter };
        let plain = Unit { largest: 125, holes, scatter: None };
        prop_assert!(checked_cost(&spans, &scattering, at_9600(5)) <= checked_cost(&spans, &plain, at_9600(5)));
    }
}

#[test]
fn a_slow_unit_is_read_across_a_gap_that_a_quick_one_is_not() {
    let spans = [0, 40].map(|start| Span::new(Table::Holding, start, 2));
    let unit = Unit { largest: 125, holes: Vec::new(), scatter: None };
    assert_eq!(plan(spans, &[], &unit, at_9600(5)).len(), 2);
    assert_eq!(
        plan(spans, &[], &unit, at_9600(200)),
        [Request::Read(Span::new(Table::Holding, 0, 42))]
    );
}

#[test]
fn overlapping_values_stay_in_one_request_and_the_last_address_can_be_read() {
    let spans = [(65532, 2), (65533, 2), (65535, 1)]
        .map(|(start, count)| Span::new(Table::Input, start, count));
    let unit = Unit { largest: 3, holes: Vec::new(), scatter: None };
    let expected = [(65532, 3), (65535, 1)]
        .map(|(start, count)| Request::Read(Span::new(Table::Input, start, count)));
    assert_eq!(plan(spans, &[], &unit, at_9600(5)), expected);
}

#[test]
fn a_pair_shares_a_request_wherever_the_unit_allows_it() {
    let at = |start| Span::new(Table::Holding, start, 1);
    let is_shared = |wanted: &[u16], pair: [u16; 2], largest, holes: &[u16]| {
        let unit = Unit { largest, holes: holes.into(), scatter: None };
        let requests = plan(wanted.iter().copied().map(at), &[pair.map(at)], &unit, at_9600(5));
        assert!(requests.iter().all(|request| unit.allows(request)), "{requests:?}");
        requests
            .iter()
            .any(|request| pair.iter().all(|&half| request.spans()[0].contains(at(half))))
    };
    let run: Vec<_> = (0..160).collect();
    assert!((0..158).all(|low| is_shared(&run, [low, low + 2], 80, &[])));
    assert!(is_shared(&[0, 100], [100, 0], 125, &[]));
    assert!(!is_shared(&[0, 100], [0, 100], 100, &[]));
    assert!(!is_shared(&[78, 80], [78, 80], 125, &[79]));
}
