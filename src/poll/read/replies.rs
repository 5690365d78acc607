//! The raw replies of one poll.

use crate::model::{Block, Span};

#[derive(Default)]
pub(super) struct Replies {
    blocks: Vec<Block>,
    /// How many of them have been published.
    handed_over: usize,
    may_overlap: bool,
}

impl Replies {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// Some addresses will be read more than once.
    pub fn expect_repeats(&mut self) {
        self.may_overlap = true;
    }

    /// Whichever block an address is then looked up in, it has its newest contents.
    pub fn push(&mut self, block: Block) {
        if self.may_overlap {
            for earlier in
                self.blocks.iter_mut().filter(|earlier| earlier.span.overlaps(block.span))
            {
                for (address, word) in earlier.span.addresses().zip(&mut earlier.words) {
                    if let Some(&[newer]) = block.slice(Span::new(block.span.table, address, 1)) {
                        *word = newer;
                    }
                }
            }
        }
        self.blocks.push(block);
    }

    pub fn differ_from(&self, newer: &Block) -> bool {
        self.blocks.iter().filter_map(|block| block.slice(newer.span)).any(|old| old != newer.words)
    }

    /// Copies of those that have not been published yet.
    pub fn hand_over(&mut self) -> Vec<Block> {
        let first = std::mem::replace(&mut self.handed_over, self.blocks.len());
        self.blocks[first..].to_vec()
    }

    /// Likewise at the end of the poll, when they need not be kept.
    pub fn take_rest(&mut self) -> Vec<Block> {
        self.blocks.drain(..std::mem::take(&mut self.handed_over));
        std::mem::take(&mut self.blocks)
    }
}
