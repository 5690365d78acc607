//! The keys `identity` and `skip_identities`.

use super::{Identity, IdentityRules, Relation, Term};
use crate::document::{Node, Parsed, Section, parse_decimal};
use crate::model::PointId;
use crate::profile::{Kind, Pattern, Profile};

const RELATIONS: [&str; 7] = ["product", "sum", "mean", "quadrature", "equals", "near", "between"];
const MAX_IDENTITIES: usize = 100_000;
const MAX_STARS: usize = 4;

impl IdentityRules {
    pub fn read(profile: &Profile, file: &Section) -> Parsed<Self> {
        let mut rules = Self::default();
        for node in file.list("skip_identities") {
            profile.matching(node.name()?).map_err(|mistake| mistake.at(&node.place))?;
            rules.skipped.push(Pattern::new(node.name()?));
        }
        for node in file.list("identity") {
            rules.stated.extend(read_row(profile, node)?);
            if rules.stated.len() > MAX_IDENTITIES {
                return Err(node.mistake(format!("this makes over {MAX_IDENTITIES} identities")));
            }
        }
        Ok(rules)
    }

    /// Adds those of a profile that this one extends, but for any whose points it has removed.
    pub fn with_inherited(mut self, profile: &Profile, file: &Section) -> Self {
        let skipped = file.list("skip_identities").iter().filter_map(|node| node.name().ok());
        self.skipped.extend(skipped.map(Pattern::new));
        for node in file.list("identity") {
            self.stated.extend(read_row(profile, node).unwrap_or_default());
        }
        self
    }
}

/// One identity for each point that `point` matches.
fn read_row(profile: &Profile, node: &Node) -> Parsed<Vec<Identity>> {
    let row = node.section(&[&["point", "factor", "tolerance"][..], &RELATIONS].concat())?;
    let given: Vec<_> = RELATIONS.into_iter().filter(|key| row.get(key).is_some()).collect();
    let &[key] = given.as_slice() else {
        return Err(node.mistake(format!("an identity needs one of {}", RELATIONS.join(", "))));
    };
    let (subject, operands) = (row.require("point")?, row.require(key)?);
    if operands.list().is_empty() {
        return Err(operands.mistake("this cannot be empty"));
    }
    if key == "equals" && operands.list().len() > 1 {
        return Err(operands.mistake("`equals` takes one point"));
    }
    let has_terms = !matches!(key, "near" | "between");
    if !has_terms {
        row.forbid(&["factor"], "applies only to an identity among several points")?;
    }
    let (factor, tolerance) =
        (row.optional("factor", read_factor)?, row.optional("tolerance", read_tolerance)?);
    let pattern = subject.name()?;
    if pattern.matches('*').count() > MAX_STARS {
        return Err(subject.mistake(format!("this may have {MAX_STARS} stars at most")));
    }
    let mut identities = Vec::new();
    for point in profile.matching(pattern).map_err(|mistake| mistake.at(&subject.place))? {
        let Some(stars) = match_stars(pattern, profile.name_of(point)) else { continue };
        check_number(profile, point, subject)?;
        let relation = read_relation(key, operands, profile.unit_size(point))?;
        let mut identity = Identity::new(point, relation, &[]);
        identity.factor = factor.unwrap_or(identity.factor);
        identity.tolerance = tolerance.unwrap_or(identity.tolerance);
        for operand in operands.list().iter().filter(|_| has_terms) {
            if operand.is_list() && (key != "product" || operand.list().is_empty()) {
                return Err(operand.mistake("only a product can hold a list, of points to add up"));
            }
            for (index, node) in operand.list().iter().enumerate() {
                let term = read_term(profile, node, key, &stars)?;
                identity.terms.push(Term { joins_previous: index > 0, ..term });
            }
        }
        identities.push(identity);
    }
    if identities.is_empty() {
        return Err(profile.no_such_point(pattern).at(&subject.place));
    }
    Ok(identities)
}

fn read_relation(key: &str, operands: &Node, unit_size: f64) -> Parsed<Relation> {
    let level = |node: &Node| Ok(node.decimal()?.as_f64() * unit_size);
    Ok(match key {
        "product" => Relation::Product,
        "mean" => Relation::Mean,
        "quadrature" => Relation::Quadrature,
        "near" => Relation::Near(operands.each(level)?),
        "between" => {
            let (least, most) = operands.pair()?;
            let range = level(least)?..=level(most)?;
            if range.is_empty() {
                return Err(operands.mistake("the least value comes first"));
            }
            Relation::Between(range)
        }
        _ => Relation::Sum,
    })
}

fn read_term(profile: &Profile, node: &Node, key: &str, stars: &[&str]) -> Parsed<Term> {
    let written = node.name()?;
    let negated = written.strip_prefix('-').filter(|_| matches!(key, "sum" | "equals"));
    let mut name = negated.unwrap_or(written).to_owned();
    for text in stars {
        name = name.replacen('*', text, 1);
    }
    let point = profile.find(&name).map_err(|mistake| mistake.at(&node.place))?;
    check_number(profile, point, node)?;
    Ok(Term { point, subtracted: negated.is_some(), joins_previous: false })
}

fn check_number(profile: &Profile, id: PointId, node: &Node) -> Parsed<()> {
    let point = profile.point(id);
    let codec = &point.row.codec;
    let is_number = matches!(codec.kind, Kind::Integer(_) | Kind::Float) && codec.array.is_none();
    if point.is_readable() && (is_number || point.formula().is_some()) {
        return Ok(());
    }
    Err(node.mistake(format!("{} is not a number that can be read", profile.name_of(id))))
}

fn read_factor(node: &Node) -> Parsed<f64> {
    let factor = node.decimal()?.as_f64();
    if factor > 0.0 { Ok(factor) } else { Err(node.mistake("a factor must be above 0")) }
}

fn read_tolerance(node: &Node) -> Parsed<f64> {
    let digits = node.text()?.trim().strip_suffix('%');
    match digits.and_then(|digits| parse_decimal(digits).ok()).map(|percent| percent.as_f64()) {
        Some(percent @ 0.0..=50.0) => Ok(percent / 100.0),
        _ => Err(node.mistake("expected a percentage up to 50, as in \"10%\"")),
    }
}

/// The text that each `*` stands for, if the pattern matches the whole name.
fn match_stars<'a>(pattern: &str, name: &'a str) -> Option<Vec<&'a str>> {
    let Some((head, tail)) = pattern.split_once('*') else {
        return (pattern == name).then(Vec::new);
    };
    let rest = name.strip_prefix(head)?;
    (0..=rest.len()).find_map(|length| {
        let (text, after) = rest.split_at_checked(length)?;
        Some([vec![text], match_stars(tail, after)?].concat())
    })
}
