//! Scales, and whether a list's numbers multiply or divide.

use rust_decimal::Decimal;

use super::cell::{Readable, number, pattern, words};
use super::header::List;
use super::options::{DecimalMark, Options, Role, ScaleMeaning};
use super::unit;
use crate::document::{Mistake, Parsed};

/// The value is register × factor / divisor × 10 ^ exponent.
#[derive(Clone)]
pub(super) struct Scale {
    pub factor: Decimal,
    /// 1, unless no decimal factor is exact.
    pub divisor: Decimal,
    pub exponent: Option<Exponent>,
    /// Of a cell such as `0.1 V`.
    pub unit: String,
}

/// A power of ten that another row holds.
#[derive(Clone)]
pub(super) struct Exponent {
    /// That row's name or address, as written.
    pub row: String,
    pub plus: i32,
}

impl Default for Scale {
    fn default() -> Self {
        Self::times(Decimal::ONE)
    }
}

impl Scale {
    pub fn times(factor: Decimal) -> Self {
        Self {
            factor: factor.normalize(),
            divisor: Decimal::ONE,
            exponent: None,
            unit: String::new(),
        }
    }

    fn over(divisor: Decimal) -> Readable<Self> {
        let factor = Decimal::ONE.checked_div(divisor).ok_or("its divisor is 0")?.normalize();
        Ok(if factor.scale() < 20 {
            Self::times(factor)
        } else {
            Self { divisor, ..Self::default() }
        })
    }

    fn ten_to(power: Decimal) -> Readable<Self> {
        let factor = Decimal::from_scientific(&format!("1e{}", power.normalize())).ok();
        let factor = factor.filter(|_| power.abs() <= Decimal::from(12));
        factor.map(Self::times).ok_or(format!("10^{power} is not a usable scale"))
    }

    fn held_by(row: &str, plus: i32) -> Self {
        Self { exponent: Some(Exponent { row: row.into(), plus }), ..Self::default() }
    }

    pub fn is_one(&self) -> bool {
        self.factor == Decimal::ONE && self.divisor == Decimal::ONE && self.exponent.is_none()
    }
}

/// A number that does not say itself what it does. `x10` is written for tenths as well as for tens.
fn bare_number(cell: &str, mark: Option<DecimalMark>) -> Readable<Decimal> {
    number(cell.trim_matches(['x', 'X', '×', '*', ' ']), mark)
}

pub(super) fn read(
    cell: &str,
    meaning: ScaleMeaning,
    mark: Option<DecimalMark>,
) -> Readable<Scale> {
    if pattern!("(?i)^(|raw|enum|taglist)$").is_match(cell) {
        return Ok(Scale::default());
    }
    if let Some(places) = pattern!(r"(?i)^fix(\d)$").captures(cell) {
        return Scale::ten_to(-number(&places[1], mark)?);
    }
    match (bare_number(cell, mark), meaning) {
        (Ok(number), ScaleMeaning::Factor) => Ok(Scale::times(number)),
        (Ok(number), ScaleMeaning::Divisor) => Scale::over(number),
        (Ok(number), ScaleMeaning::Exponent) => Scale::ten_to(number),
        (Ok(number), ScaleMeaning::Decimals) => Scale::ten_to(-number),
        (Err(reason), _) if pattern!(r"^[\d.,]+$").is_match(cell) => Err(reason),
        _ if pattern!(r"(?i)^\w+_sf$").is_match(cell) => Ok(Scale::held_by(cell, 0)),
        _ => formula(cell, mark).or_else(|reason| match unit::read(cell, mark) {
            Ok(Some(unit::Unit { name, scale: Some(factor) }))
                if unit::standard(&name).is_some() =>
            {
                Ok(Scale { unit: name, ..Scale::times(factor) })
            }
            _ => Err(reason),
        }),
    }
}

/// The few formulas that are only a scale. No text of a cell becomes a profile's formula.
pub(super) fn formula(cell: &str, mark: Option<DecimalMark>) -> Readable<Scale> {
    let text = cell.to_lowercase().replace(' ', "");
    let power = pattern!(r#"^x\*math\.pow\(10,sf\[['"]?(\d+)['"]?\]([-+]\d\d?)?\)$"#);
    if let Some(found) = power.captures(&text) {
        let plus = found.get(2).and_then(|plus| plus.as_str().parse().ok());
        Ok(Scale::held_by(&found[1], plus.unwrap_or(0)))
    } else if let Some(found) =
        pattern!(r"^(?:scale\(|(?:x|value|raw)[*×])(-?[\d.,]+)\)?$").captures(&text)
    {
        number(&found[1], mark).map(Scale::times)
    } else if let Some(found) = pattern!(r"^(?:x|value|raw|1)?[/÷](-?[\d.,]+)$").captures(&text) {
        Scale::over(number(&found[1], mark)?)
    } else if let Some(found) = pattern!(r"^[x×*]?10\^\(?([-+]?\d\d?)\)?$").captures(&text) {
        Scale::ten_to(number(&found[1], mark)?)
    } else if matches!(text.as_str(), "" | "x") {
        Ok(Scale::default())
    } else {
        Err(format!("the scale `{cell}` is not understood"))
    }
}

/// The word order of a number modulo 10000, if the cell is `mod10k()` or `mod10k(reversed)`.
pub(super) fn mod10000_order(cell: &str) -> Option<&'static str> {
    let found = pattern!(r"(?i)^mod10k\( ?(?:(true)|false)? ?\)$").captures(cell)?;
    Some(if found.get(1).is_some() { "CDAB" } else { "ABCD" })
}

/// What the bare numbers in the scale column mean.
pub(super) fn settle(
    list: &List,
    options: &Options,
    mark: Option<DecimalMark>,
    assumed: &mut Vec<String>,
) -> Parsed<ScaleMeaning> {
    let mut columns = list.columns(Role::Scale);
    columns.retain(|&column| list.cells(column).next().is_some());
    let column = match columns[..] {
        [] => return Ok(ScaleMeaning::Factor),
        [column] => column,
        _ => {
            let headings: Vec<_> = columns.iter().map(|&at| list.headings[at].as_str()).collect();
            let message = format!("several columns may hold the scale: {}", headings.join(", "));
            return Err(Mistake::new(message).help("choose one with --column scale=HEADING"));
        }
    };
    if let Some(meaning) = options.scale {
        return Ok(meaning);
    }
    let title = &list.headings[column];
    let numbers: Vec<_> =
        list.cells(column).filter_map(|cell| bare_number(cell, mark).ok()).collect();
    let has_fractions = numbers.iter().any(|number| !number.is_integer());
    let has_large = numbers.iter().any(|number| number.abs() > Decimal::ONE);
    let heading = words(title);
    let says = |pattern: &regex_lite::Regex| pattern.is_match(&heading);
    // A "precision" of 1 may be one decimal place.
    let may_be_power =
        |&number: &Decimal| number <= Decimal::ZERO || says(pattern!("precision|精度"));
    let may_be_powers = !has_fractions && numbers.iter().any(may_be_power);
    if says(pattern!("divis|divid|teiler|делител")) {
        Ok(ScaleMeaning::Divisor)
    } else if says(pattern!("decimal|nachkomma|小数")) && !has_fractions {
        Ok(ScaleMeaning::Decimals)
    } else if says(pattern!("exponent")) {
        Ok(ScaleMeaning::Exponent)
    } else if let Some(meaning) = shown_by_ranges(list, column, mark) {
        let verb = if meaning == ScaleMeaning::Divisor { "divides" } else { "multiplies" };
        assumed.push(format!("`{title}` {verb} the register, as the listed ranges show"));
        Ok(meaning)
    } else if !may_be_powers
        && (!has_large || says(pattern!("multipl|resolution|auflösung|множител|分辨率")))
        || has_fractions && !says(pattern!("scal|skal|gain|增益"))
    {
        Ok(ScaleMeaning::Factor)
    } else if says(pattern!("gain|增益")) && !has_fractions && !may_be_powers {
        assumed.push(format!("`{title}` divides the register; if not, give --scale factor"));
        Ok(ScaleMeaning::Divisor)
    } else {
        Err(Mistake::new(format!("the list does not say whether `{title}` multiplies or divides"))
            .help("give --scale factor if 10 means × 10, --scale divisor if it means ÷ 10, --scale exponent if -1 means × 0.1, or --scale decimals if 1 does"))
    }
}

/// A range that ends at 655.35 beside a scale of 100 shows that the scale divides.
fn shown_by_ranges(list: &List, column: usize, mark: Option<DecimalMark>) -> Option<ScaleMeaning> {
    let is_full = |raw: Option<Decimal>| {
        [32_767, 65_535, i32::MAX.into(), u32::MAX.into()]
            .into_iter()
            .any(|top: i64| raw == Some(top.into()))
    };
    let (mut divides, mut multiplies) = (0, 0);
    for row in &list.rows {
        let top = pattern!(r"\d[\d.,]*$").find(list.cell(row, Role::Values));
        let top = top.and_then(|top| number(top.as_str(), mark).ok());
        if let (Some(top), Ok(scale)) = (top, bare_number(row.at(column), mark))
            && scale != Decimal::ONE
        {
            divides += usize::from(is_full(top.checked_mul(scale)));
            multiplies += usize::from(is_full(top.checked_div(scale)));
        }
    }
    if divides > 10 * multiplies {
        Some(ScaleMeaning::Divisor)
    } else {
        (multiplies > 10 * divides).then_some(ScaleMeaning::Factor)
    }
}
