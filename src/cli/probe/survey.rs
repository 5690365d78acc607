//! Finds which addresses of a range can be read, and reads them.

use indicatif::ProgressBar;

use crate::cli::common::{Finished, tell};
use crate::cli::prober::Prober;
use crate::control::{Probed, Trouble};
use crate::model::{Exception, Span, Table, Unit};

/// Even, so that no read ends in the middle of a pair.
const LONGEST_READ: u16 = 124;
/// Some units say "illegal function" of a wrong address, so it takes this many to believe them.
const ADDRESSES_WITHOUT_THE_FUNCTION: usize = 128;
/// After this many silent addresses, the user is told what the wait is for.
const ADDRESSES_BEFORE_NOTE: usize = 3;

#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub first: u16,
    pub last: u16,
}

/// One read, and what came of it.
pub(super) struct Piece {
    pub span: Span,
    pub probed: Probed,
    /// It has been answered at some time.
    exists: bool,
}

impl Piece {
    fn new(span: Span, probed: Probed) -> Self {
        Self { span, exists: matches!(probed, Probed::Words(_)), probed }
    }
}

pub(super) struct Survey {
    pub unit: Unit,
    pub table: Table,
    pub range: Addresses,
    /// In rising order. The first and the last may reach one address beyond the range.
    pub pieces: Vec<Piece>,
}

impl Survey {
    pub fn new(unit: Unit, table: Table, range: Addresses) -> Self {
        Self { unit, table, range, pieces: Vec::new() }
    }

    pub fn has_values(&self) -> bool {
        self.pieces.iter().any(|piece| piece.exists)
    }

    /// Reads get shorter until one is answered, and longer again after it.
    pub async fn explore(&mut self, prober: &mut Prober<'_>) -> Finished {
        let progress = ProgressBar::new(u64::from(self.range.last - self.range.first) + 1);
        let mut length = LONGEST_READ;
        while let Some(start) = self.next_address() {
            progress.set_position((start - self.range.first).into());
            let count = length.min((self.range.last - start).saturating_add(1));
            let piece = match count {
                ..=2 => self.smallest_piece(prober, start).await?,
                _ => self.read(prober, start, count).await?,
            };
            if piece.exists {
                length = LONGEST_READ.min(2 * piece.span.count);
            } else if count > 2 {
                length = count.next_power_of_two() / 2;
                continue;
            }
            self.pieces.push(piece);
            if self.has_only(ADDRESSES_BEFORE_NOTE, &Probed::Silence) {
                let note = "no answer yet; trying each address in turn, until Ctrl-C";
                progress.suspend(|| tell(note));
            }
            let no_function = Exception::ILLEGAL_FUNCTION;
            if self.has_only(ADDRESSES_WITHOUT_THE_FUNCTION, &Probed::Refused(no_function.0)) {
                let (unit, table) = (self.unit, self.table.name());
                return Err(Trouble::Failed(format!(
                    "unit {unit} has no {table} table: {no_function}"
                )));
            }
        }
        self.join_pieces(prober).await
    }

    /// Reads again what has been found to exist.
    pub async fn read_again(&mut self, prober: &mut Prober<'_>) -> Finished {
        for piece in self.pieces.iter_mut().filter(|piece| piece.exists) {
            piece.probed = prober.ask_for(self.unit, piece.span).await?;
        }
        Ok(())
    }

    fn next_address(&self) -> Option<u16> {
        let next = self.pieces.last().map_or(self.range.first.into(), |piece| piece.span.end());
        u16::try_from(next).ok().filter(|&next| next <= self.range.last)
    }

    fn has_only(&self, count: usize, probed: &Probed) -> bool {
        self.pieces.len() == count && self.pieces.iter().all(|piece| piece.probed == *probed)
    }

    async fn read(
        &self,
        prober: &mut Prober<'_>,
        start: u16,
        count: u16,
    ) -> Result<Piece, Trouble> {
        let span = Span::new(self.table, start, count);
        Ok(Piece::new(span, prober.ask_for(self.unit, span).await?))
    }

    /// The address alone, or else a whole value that holds it, since many units serve no half of one.
    async fn smallest_piece(
        &self,
        prober: &mut Prober<'_>,
        address: u16,
    ) -> Result<Piece, Trouble> {
        let alone = self.read(prober, address, 1).await?;
        if alone.exists || self.table.holds_bits() || alone.probed == Probed::Withheld {
            return Ok(alone);
        }
        let mut values = Vec::new();
        if address < u16::MAX {
            values.push((address, 2));
        }
        if address == self.range.first && address > 0 {
            values.push((address - 1, 2));
        }
        // Values of 64 bits are too rare to be worth a timeout at each address.
        if self.range.last - address >= 3 && alone.probed != Probed::Silence {
            values.push((address, 4));
        }
        for (start, count) in values {
            let piece = self.read(prober, start, count).await?;
            if piece.exists {
                return Ok(piece);
            }
        }
        Ok(alone)
    }

    /// Reads neighbours in one request where the unit allows it, so that a pair is of one moment.
    async fn join_pieces(&mut self, prober: &mut Prober<'_>) -> Finished {
        let mut first = 0;
        while let Some(start) = self.pieces.get(first).map(|piece| piece.span) {
            let fits =
                |piece: &&Piece| piece.exists && start.hull(piece.span).count <= LONGEST_READ;
            let mut run = self.pieces[first..].iter().take_while(fits).count();
            while run > 1 {
                let whole = start.hull(self.pieces[first + run - 1].span);
                let joined = self.read(prober, whole.start, whole.count).await?;
                if joined.exists {
                    self.pieces.splice(first..first + run, [joined]);
                    break;
                }
                run /= 2;
            }
            first += 1;
        }
        Ok(())
    }
}
