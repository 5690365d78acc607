//! What a point's name tells of it.

/// `ups.2.voltage_harmonic_l1.5` is order 5 of `voltage_harmonic_l1` in block `ups.2`.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    pub block: &'a str,
    pub leaf: &'a str,
    pub number: Option<u32>,
}

impl<'a> Name<'a> {
    pub fn new(name: &'a str) -> Self {
        let numbered =
            name.rsplit_once('.').and_then(|(rest, last)| Some((rest, last.parse().ok()?)));
        let rest = numbered.map_or(name, |(rest, _)| rest);
        let (block, leaf) = rest.rsplit_once('.').unwrap_or(("", rest));
        Self { block, leaf, number: numbered.map(|(_, number)| number) }
    }

    pub fn has(self, words: &[&str]) -> bool {
        self.leaf.split('_').any(|word| words.contains(&word))
    }

    /// One for a phase's own value, two for one between phases.
    pub fn phases(self) -> impl Iterator<Item = usize> {
        let phase = |word| ["l1", "l2", "l3"].iter().position(|&phase| phase == word);
        self.leaf.split('_').filter_map(phase)
    }

    /// The numbers of the repeats that the point lies in, outermost first.
    pub fn slots(self) -> impl Iterator<Item = u32> {
        self.block.split('.').filter_map(|part| part.parse().ok())
    }
}
