//! Draws samples or bands in Braille characters, which give a terminal 2 × 4 dots each.

use std::ops::RangeInclusive;

const COLUMNS: usize = 64;
const ROWS: usize = 8;
/// The bit of each dot, by its row and column within a character.
const DOTS: [[u8; 2]; 4] = [[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]];

type Cells = [[u8; COLUMNS]; ROWS];

pub(super) fn draw(samples: &[f64]) -> String {
    let low = samples.iter().copied().fold(f64::INFINITY, f64::min);
    let high = samples.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let row_at = |x: usize| {
        let place = x as f64 / (2 * COLUMNS - 1) as f64 * samples.len().saturating_sub(1) as f64;
        let sample = |place: f64| samples.get(place as usize).copied().unwrap_or(low);
        let value =
            sample(place.floor()) + (sample(place.ceil()) - sample(place.floor())) * place.fract();
        row_of(value, low, high)
    };
    let mut cells = [[0u8; COLUMNS]; ROWS];
    for x in 0..2 * COLUMNS {
        // Down or up to the dot before, so that a steep edge is a line.
        let (here, before) = (row_at(x), row_at(x.saturating_sub(1)));
        fill(&mut cells, x, here.min(before + 1)..=here.max(before.saturating_sub(1)));
    }
    frame(&cells, &low.to_string(), &high.to_string())
}

/// The lowest and highest value in one of a row of equal steps.
pub(super) struct Band {
    pub index: u64,
    pub low: f64,
    pub high: f64,
}

/// The words at the ends of the axes.
pub(super) struct Labels {
    pub low: String,
    pub high: String,
    pub left: String,
    pub right: String,
}

/// A step without a band stays blank. Where steps share a column, the extremes of all show.
pub(super) fn draw_bands(bands: &[Band], steps: u64, labels: &Labels) -> String {
    let low = bands.iter().map(|band| band.low).fold(f64::INFINITY, f64::min);
    let high = bands.iter().map(|band| band.high).fold(f64::NEG_INFINITY, f64::max);
    let column = |index: u64| (index * 2 * COLUMNS as u64 / steps) as usize;
    let mut cells = [[0u8; COLUMNS]; ROWS];
    for band in bands {
        let first = column(band.index);
        for x in first..column(band.index + 1).max(first + 1) {
            fill(&mut cells, x, row_of(band.high, low, high)..=row_of(band.low, low, high));
        }
    }
    let Labels { low, high, left, right } = labels;
    let (margin, rest) = (margin(low, high), COLUMNS.saturating_sub(left.len()));
    format!("{}\n{:margin$}{left}{right:>rest$}", frame(&cells, low, high), "")
}

fn row_of(value: f64, low: f64, high: f64) -> usize {
    let depth = if high > low { (high - value) / (high - low) } else { 0.5 };
    ((depth * (4 * ROWS - 1) as f64).round() as usize).min(4 * ROWS - 1)
}

fn fill(cells: &mut Cells, x: usize, rows: RangeInclusive<usize>) {
    for y in rows {
        cells[y / 4][x / 2] |= DOTS[y % 4][x % 2];
    }
}

fn margin(low: &str, high: &str) -> usize {
    low.len().max(high.len()).max(7) + 2
}

fn frame(cells: &Cells, low: &str, high: &str) -> String {
    let margin = margin(low, high);
    let line = |(row, cells): (usize, &[u8; COLUMNS])| {
        let label = match row {
            0 => format!("{high} ┤"),
            _ if row == ROWS - 1 => format!("{low} ┤"),
            _ => "│".into(),
        };
        let dots: String =
            cells.iter().filter_map(|&dots| char::from_u32(0x2800 + u32::from(dots))).collect();
        format!("{label:>margin$}{dots}")
    };
    cells.iter().enumerate().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ramp_runs_from_bottom_left_to_top_right() {
        let picture = draw(&[-5.0, 0.0, 5.0]);
        let lines: Vec<_> = picture.lines().collect();
        assert!(lines[0].starts_with("      5 ┤⠀") && lines[0].ends_with('⠉'), "{picture}");
        assert!(lines[7].starts_with("     -5 ┤⣀") && lines[7].ends_with('⠀'), "{picture}");
    }

    #[test]
    fn one_dip_among_many_steps_shows_and_a_gap_stays_blank() {
        let band = |index| Band { index, low: if index == 1 { 180.0 } else { 230.0 }, high: 230.0 };
        let [low, high, left, right] = ["180", "230", "then", "now"].map(String::from);
        let bands: Vec<_> = (0..5000).map(band).collect();
        let picture = draw_bands(&bands, 10_000, &Labels { low, high, left, right });
        let lines: Vec<_> = picture.lines().collect();
        assert_eq!(lines[0], format!("    230 ┤⡏{}{}", "⠉".repeat(31), "⠀".repeat(32)));
        assert_eq!(lines[7], format!("    180 ┤⡇{}", "⠀".repeat(63)));
    }

    #[test]
    fn a_flat_line_runs_through_the_middle() {
        assert!(draw(&[0.0; 64]).lines().nth(4).unwrap().ends_with(&"⠉".repeat(64)));
    }
}
