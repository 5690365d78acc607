//! A device's `[[bus.device.alarm]]` sections, and its `log_changes`.

use std::sync::Arc;

use rust_decimal::Decimal;

use crate::alarm::{Condition, LimitRule, Rules};
use crate::document::{Mistake, Node, Parsed, Section};
use crate::model::{PointId, Severity, Value, some_names};
use crate::profile::{AlarmFormula, Profile};

const KEYS: &[&str] = &[
    "name",
    "point",
    "above",
    "below",
    "equals",
    "when",
    "hysteresis",
    "delay",
    "severity",
    "mute",
];
const CONDITION_KEYS: [&str; 4] = ["above", "below", "equals", "when"];
const MAX_LIMITS: usize = 10_000;

/// Reads against a device's final profile, so limits are in the units that are published.
pub(super) struct Reader<'a> {
    pub profile: &'a Profile,
    /// In ascending order.
    pub polled: &'a [PointId],
    pub hints: &'a mut Vec<Mistake>,
}

struct Match {
    point: PointId,
    condition: Condition,
}

impl Reader<'_> {
    pub fn rules(&mut self, alarms: &[&Node]) -> Parsed<Rules> {
        let mut rules = Rules::default();
        for node in alarms {
            let section = node.section(KEYS)?;
            let mut given = CONDITION_KEYS.iter().filter_map(|&key| Some((key, section.get(key)?)));
            match (given.next(), given.next()) {
                (None, _) => self.treat_profile_alarms(&section, &mut rules)?,
                (Some((key, limit)), None) => self.add_limits(&section, key, limit, &mut rules)?,
                (Some(_), Some((_, second))) => {
                    return Err(second
                        .mistake("an alarm has only one of `above`, `below`, `equals` and `when`")
                        .help("for a band, write one alarm for each side"));
                }
            }
        }
        Ok(rules)
    }

    /// The points whose changes are records, in ascending order. No password is ever polled.
    pub fn marked(&mut self, device: &Section) -> Parsed<Arc<[PointId]>> {
        let profile = self.profile;
        let is_single = |id: &PointId| profile.point(*id).row.codec.array.is_none();
        let mut marked = self.polled.to_vec();
        marked.retain(|id| profile.catalog[*id].about.log_changes && is_single(id));
        for node in device.list("log_changes") {
            let mut points = self.matching(node)?;
            points.retain(is_single);
            if points.is_empty() {
                return Err(
                    node.mistake("the changes of a list, such as a waveform, cannot be logged")
                );
            }
            let unpolled = points.extract_if(.., |id| !self.is_polled(*id)).collect();
            if points.is_empty() {
                self.warn_unpolled(node, unpolled, "no change will be logged");
            }
            marked.extend(points);
        }
        marked.sort_unstable();
        marked.dedup();
        Ok(marked.into())
    }

    /// A later section overrides only the keys that it has.
    fn treat_profile_alarms(&mut self, section: &Section, rules: &mut Rules) -> Parsed<()> {
        // A profile's alarm is named after its point, so either key finds it.
        let pattern =
            section.require("point").or_else(|missing| section.get("name").ok_or(missing))?;
        let mut points = self.matching(pattern)?;
        points.retain(|&id| self.profile.catalog[id].about.alarm);
        if points.is_empty() {
            return Err(pattern
                .mistake("this alarm needs one of `above`, `below`, `equals` and `when`")
                .help(
                    "only the profile's own alarms, whose names mostly end in _alarm, need none",
                ));
        }
        section.forbid(&["hysteresis"], "applies only to `above` and `below`")?;
        if let Some(name) = section.get("name")
            && name.name()? != pattern.name()?
        {
            let hint = name.mistake("a profile's alarm keeps the name of its point");
            self.hints.push(hint.help("leave `name` out"));
        }
        let severity = section.optional("severity", read_severity)?;
        let delay = section.optional("delay", Node::duration)?;
        let muted = section.optional("mute", Node::flag)?;
        for &point in &points {
            let treatment = rules.treatment_mut(point);
            treatment.severity = severity.unwrap_or(treatment.severity);
            treatment.delay = delay.unwrap_or(treatment.delay);
            treatment.muted = muted.unwrap_or(treatment.muted);
        }
        if muted != Some(true) && !points.iter().any(|&id| self.is_polled(id)) {
            self.warn_unpolled(pattern, points, "this alarm will never be raised");
        }
        Ok(())
    }

    fn add_limits(
        &mut self,
        section: &Section,
        key: &str,
        limit: &Node,
        rules: &mut Rules,
    ) -> Parsed<()> {
        section.forbid(&["mute"], "applies only to a profile's alarms; remove this one instead")?;
        if matches!(key, "equals" | "when") {
            section.forbid(&["hysteresis"], "applies only to `above` and `below`")?;
        }
        let name_node = section.require("name")?;
        let name: Arc<str> = name_node.name()?.into();
        let severity = section.optional("severity", read_severity)?.unwrap_or_default();
        let delay = section.optional("delay", Node::duration)?.unwrap_or_default();
        let matches = match key {
            "when" => self.formulas(section, limit)?,
            "equals" => self.equalities(section.require("point")?, limit)?,
            _ => self.thresholds(section, key == "above", limit)?,
        };
        let before = rules.limit_count();
        let (mut unpolled, mut unpolled_inputs) = (Vec::new(), Vec::new());
        for Match { point, condition } in matches {
            let info = &self.profile.catalog[point];
            if rules.find(point, &name).is_some() || (info.about.alarm && *info.name == *name) {
                let words = format!("`{}` already has an alarm named `{name}`", info.name);
                return Err(name_node.mistake(words).help("give each a name of its own"));
            }
            let rule = LimitRule { point, name: Arc::clone(&name), condition, delay, severity };
            let missing = rule.inputs().find(|&id| !self.is_polled(id));
            match missing {
                Some(id) if id == point => unpolled.push(id),
                Some(id) => unpolled_inputs.push(id),
                None => rules.add(rule),
            }
        }
        if rules.limit_count() > MAX_LIMITS {
            return Err(name_node.mistake(format!("a device may have {MAX_LIMITS} limits at most")));
        }
        // A pattern may well reach points that were left out on purpose, but a formula needs its own.
        if !unpolled_inputs.is_empty() {
            let outcome = "this alarm will never be raised where its formula needs that";
            self.warn_unpolled(limit, unpolled_inputs, outcome);
        } else if rules.limit_count() == before {
            let place = section.get("point").unwrap_or(limit);
            self.warn_unpolled(place, unpolled, "this alarm will never be raised");
        }
        Ok(())
    }

    fn thresholds(&self, section: &Section, is_above: bool, limit: &Node) -> Parsed<Vec<Match>> {
        let limit = limit.decimal()?;
        let hysteresis = section.optional("hysteresis", read_hysteresis)?.unwrap_or_default();
        let condition = if is_above {
            Condition::Above { limit, hysteresis }
        } else {
            Condition::Below { limit, hysteresis }
        };
        let pattern = section.require("point")?;
        let mut points = self.matching(pattern)?;
        points.retain(|&id| self.profile.can_be_number(id));
        if points.is_empty() {
            let words =
                format!("`{}` is no number, so it has no upper or lower limit", pattern.name()?);
            return Err(pattern.mistake(words).help("use `equals` for a bit or a name"));
        }
        Ok(points.into_iter().map(|point| Match { point, condition: condition.clone() }).collect())
    }

    fn equalities(&self, pattern: &Node, expected: &Node) -> Parsed<Vec<Match>> {
        // `off` is a name to one point, and false to another.
        let text = expected.text()?;
        let mut meanings = vec![Value::text(text)];
        meanings.extend(expected.decimal().map(Value::exact));
        meanings.extend(expected.flag().map(Value::Bool));
        let (points, mut matches) = (self.matching(pattern)?, Vec::new());
        for &point in &points {
            if let Some(value) = meanings.iter().find(|value| self.profile.can_be(point, value)) {
                matches.push(Match { point, condition: Condition::Equals(value.clone()) });
            }
        }
        if matches.is_empty() {
            let names = self.profile.listed_values(points[0]);
            let mistake = expected.mistake(format!("`{}` never equals `{text}`", pattern.name()?));
            return Err(mistake.suggest(text, names.iter().map(String::as_str)));
        }
        Ok(matches)
    }

    fn formulas(&mut self, section: &Section, text: &Node) -> Parsed<Vec<Match>> {
        let mut written = AlarmFormula::read(text, self.profile)?;
        let points = match section.get("point") {
            Some(pattern) => self.matching(pattern)?,
            None => vec![written.subject()?],
        };
        let mut matches = Vec::new();
        for point in points {
            let formula = written.bind(section.get("point").map(|_| point))?;
            matches.push(Match { point, condition: Condition::When(formula) });
        }
        self.hints.extend(written.hint);
        Ok(matches)
    }

    fn matching(&self, pattern: &Node) -> Parsed<Vec<PointId>> {
        self.profile.matching(pattern.name()?).map_err(|mistake| mistake.at(&pattern.place))
    }

    fn is_polled(&self, id: PointId) -> bool {
        self.polled.binary_search(&id).is_ok()
    }

    fn warn_unpolled(&mut self, node: &Node, mut points: Vec<PointId>, outcome: &str) {
        points.sort_unstable();
        points.dedup();
        let names = some_names(points.iter().map(|&id| self.profile.name_of(id)));
        let verb = if points.len() == 1 { "is" } else { "are" };
        let hint = node.mistake(format!("{names} {verb} not polled, so {outcome}"));
        self.hints.push(hint.help("check `points`, `groups`, `exclude` and `pace`"));
    }
}

fn read_severity(node: &Node) -> Parsed<Severity> {
    node.keyword(&Severity::ALL.map(|severity| (severity.name(), severity)))
}

fn read_hysteresis(node: &Node) -> Parsed<Decimal> {
    let hysteresis = node.decimal()?;
    if hysteresis < Decimal::ZERO {
        return Err(node.mistake("hysteresis cannot be negative"));
    }
    Ok(hysteresis)
}
