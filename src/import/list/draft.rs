//! Gathers the points, settles their conflicts, and writes a profile that the loader has accepted.

use std::collections::HashSet;

use super::cell::{Readable, one_line, shortened};
use super::data_type::Kind;
use super::point::{Point, quoted};
use super::sheet::Row;
use crate::document::{Mistake, Parsed, parse};
use crate::model::printable;
use crate::profile::Profile;

#[derive(Default)]
pub(super) struct Draft {
    lines: Vec<Line>,
    names: HashSet<String>,
    pub assumed: Vec<String>,
    pub remarks: Vec<String>,
}

struct Line {
    number: usize,
    text: String,
    /// `None` for a title.
    point: Readable<Option<Point>>,
}

impl Line {
    fn point(&self) -> Option<&Point> {
        self.point.as_ref().ok()?.as_ref()
    }
}

fn load(text: &str) -> Parsed<Profile> {
    Profile::read(&parse("the imported profile", text.as_bytes())?)
}

fn check(points: &[&Point]) -> Readable<()> {
    let lines: Vec<_> = points.iter().map(|point| point.to_toml(false)).collect();
    let loaded = load(&format!("name = 'row'\npoint = [{}]", lines.join(", ")));
    loaded.map(drop).map_err(|mistake| mistake.message().to_owned())
}

impl Draft {
    pub fn add(&mut self, row: &Row, read: Readable<Option<Point>>) {
        let point =
            read.and_then(|point| point.map(|point| self.admit(point, row.line)).transpose());
        let text = shortened(&one_line(&row.filled().join(" | ")), 300);
        self.lines.push(Line { number: row.line, text, point });
    }

    fn admit(&mut self, mut point: Point, line: usize) -> Readable<Point> {
        if let Err(reason) = check(&[&point]) {
            let codes = point.codes.take().ok_or(reason)?;
            for (code, name) in codes.names {
                point.description +=
                    &format!("; {}{code} = {name}", if codes.are_bits { "bit " } else { "" });
            }
            point.description = shortened(point.description.trim_start_matches("; "), 1000);
            check(&[&point])?;
            point.assumed.push("it is a plain number, since its codes do not fit its type".into());
        }
        for earlier in &mut self.lines {
            let Ok(Some(other)) = &mut earlier.point else { continue };
            if !other.conflicts_with(&point) {
                continue;
            }
            if (other.span, other.bits, &other.written) == (point.span, point.bits, &point.written)
                && (other.kind, other.scale.factor) == (point.kind, point.scale.factor)
            {
                return Err(format!("it repeats line {}", earlier.number));
            }
            if other.assumed.len() < 5 {
                other
                    .assumed
                    .push(format!("this row is right, and not line {line}, which overlaps it"));
            }
            return Err(format!("it overlaps `{}` of line {}", other.name, earlier.number));
        }
        let (stem, address) = (point.name.clone(), point.span.start);
        let mut tries = 0;
        while !self.names.insert(point.name.clone()) {
            tries += 1;
            point.name = match tries {
                1 => format!("{stem}_{address}"),
                _ => format!("{stem}_{address}_{tries}"),
            };
        }
        Ok(point)
    }

    /// Joins each point whose scale another row holds to that row.
    fn link_exponents(&mut self) {
        for index in 0..self.lines.len() {
            let Some(mut point) = self.lines[index].point().cloned() else { continue };
            let Some(wanted) = point.scale.exponent.as_ref().map(|it| it.row.clone()) else {
                continue;
            };
            let holders: Vec<_> = self.all().filter(|it| it.written.contains(&wanted)).collect();
            self.lines[index].point = match holders[..] {
                [holder] if holder.scale.is_one() && holder.kind != Kind::Text => {
                    point.exponent = Some(holder.name.clone());
                    check(&[&point, holder]).map(|()| Some(point))
                }
                _ => Err(format!("its scale is in `{wanted}`, which is not one plain row")),
            };
        }
    }

    pub fn finish(&mut self, name: &str) -> Parsed<String> {
        self.link_exponents();
        if self.points() == 0 {
            let first = self.lines.iter().find_map(|line| {
                Some(format!("; line {}: {}", line.number, line.point.as_ref().err()?))
            });
            return Err(Mistake::new(format!("no row could be read{}", first.unwrap_or_default())));
        }
        let mut text =
            "# Imported from a register list. Addresses are those on the wire, from 0.\n"
                .to_owned();
        for remark in &self.remarks {
            text += &format!("# Note: {}.\n", printable(remark));
        }
        text += &format!("name = {}\n", quoted(name));
        if !self.assumed.is_empty() {
            text += "assumed = [\n";
            for guess in &self.assumed {
                text += &format!("  {},\n", quoted(&shortened(guess, 240)));
            }
            text += "]\n";
        }
        text += "\npoint = [\n";
        for line in &self.lines {
            let row = printable(&line.text);
            text += &match &line.point {
                Ok(Some(point)) => {
                    let in_hex = point.written[1].to_lowercase().contains("0x")
                        || point.written[1].ends_with(['h', 'H']);
                    format!("  {},\n", point.to_toml(in_hex))
                }
                Ok(None) => format!("  # {row}\n"),
                Err(reason) => {
                    let reason = shortened(reason, 200);
                    format!(
                        "  # line {} is left out, as {}: {row}\n",
                        line.number,
                        printable(&reason)
                    )
                }
            };
        }
        text += "]\n";
        load(&text)?;
        Ok(text)
    }

    fn all(&self) -> impl Iterator<Item = &Point> {
        self.lines.iter().filter_map(Line::point)
    }

    pub fn points(&self) -> usize {
        self.all().count()
    }

    pub fn guesses(&self) -> usize {
        self.all().filter(|point| !point.assumed.is_empty()).count()
    }

    pub fn left_out(&self) -> usize {
        self.lines.iter().filter(|line| line.point.is_err()).count()
    }
}
