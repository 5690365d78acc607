//! Lengths, and whether a list's count registers, bytes or bits.

use super::cell::pattern;
use super::data_type::{self, Kind};
use super::header::List;
use super::options::Role;

/// A number, and the bits in each if the cell says what it counts.
pub(super) fn read(cell: &str) -> Option<(u32, Option<u32>)> {
    let found = pattern!(r"^(\d{1,4})(?:[.,]0+)? ?(\D*)$").captures(cell)?;
    Some((found[1].parse().ok()?, step_named(&found[2])))
}

fn step_named(text: &str) -> Option<u32> {
    let text = text.to_lowercase();
    if pattern!("byte|char|байт|字节").is_match(&text) {
        Some(8)
    } else if pattern!("reg|word|wort|регистр|слов|寄存器").is_match(&text) {
        Some(16)
    } else {
        pattern!("bit|бит").is_match(&text).then_some(1)
    }
}

/// The bits in one step of the length column: from its heading, or else from the rows' types.
pub(super) fn settle(list: &List, assumed: &mut Vec<String>) -> u32 {
    let heading = list.heading(Role::Length);
    if let Some(step) = step_named(heading) {
        return step;
    }
    let (mut steps, mut is_sure, mut matters) = (Vec::new(), false, false);
    for row in &list.rows {
        let Some((count, named)) = read(list.cell(row, Role::Length)) else { continue };
        let given = data_type::read(list.cell(row, Role::Type)).unwrap_or_default();
        matters |= count > 1 && named.is_none();
        // A plain "float" nearly always has 32 bits.
        let size = given.size.or((given.kind == Kind::Float).then_some(32));
        if let Some(size) = size.filter(|&size| size >= 16 && given.kind != Kind::Text) {
            steps.extend(size.checked_div(count));
            is_sure |= given.size.is_some() || count == 2;
        }
    }
    let is_usual = |step: &u32| 2 * steps.iter().filter(|it| *it == step).count() > steps.len();
    let usual = [16, 8, 1].into_iter().find(is_usual);
    if matters && !(is_sure && usual.is_some()) {
        let counted = match usual {
            Some(8) => "bytes",
            Some(1) => "bits",
            _ => "registers",
        };
        assumed.push(format!("`{heading}` counts {counted}"));
    }
    usual.unwrap_or(16)
}
