//! Draws an array of samples in Braille characters, which give a terminal 2 × 4 dots each.

const COLUMNS: usize = 64;
const ROWS: usize = 8;
/// The bit of each dot, by its row and column within a character.
const DOTS: [[u8; 2]; 4] = [[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]];

pub(super) fn draw(samples: &[f64]) -> String {
    let low = samples.iter().copied().fold(f64::INFINITY, f64::min);
    let high = samples.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let row_at = |x: usize| {
        let place = x as f64 / (2 * COLUMNS - 1) as f64 * samples.len().saturating_sub(1) as f64;
        let sample = |place: f64| samples.get(place as usize).copied().unwrap_or(low);
        let value =
            sample(place.floor()) + (sample(place.ceil()) - sample(place.floor())) * place.fract();
        let depth = if high > low { (high - value) / (high - low) } else { 0.5 };
        ((depth * (4 * ROWS - 1) as f64).round() as usize).min(4 * ROWS - 1)
    };
    let mut cells = [[0u8; COLUMNS]; ROWS];
    for x in 0..2 * COLUMNS {
        // Down or up to the dot before, so that a steep edge is a line.
        let (here, before) = (row_at(x), row_at(x.saturating_sub(1)));
        for y in here.min(before + 1)..=here.max(before.saturating_sub(1)) {
            cells[y / 4][x / 2] |= DOTS[y % 4][x % 2];
        }
    }
    let line = |(row, cells): (usize, &[u8; COLUMNS])| {
        let label = match row {
            0 => format!("{high} ┤"),
            _ if row == ROWS - 1 => format!("{low} ┤"),
            _ => "│".into(),
        };
        let dots: String =
            cells.iter().filter_map(|&dots| char::from_u32(0x2800 + u32::from(dots))).collect();
        format!("{label:>9}{dots}")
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
    fn a_flat_line_runs_through_the_middle() {
        assert!(draw(&[0.0; 64]).lines().nth(4).unwrap().ends_with(&"⠉".repeat(64)));
    }
}
