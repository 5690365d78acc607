//! A list that is shared with others, but for the entries that have been replaced in this one.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

const RUN: usize = u64::BITS as usize;

/// A clone costs only the replaced entries. Looking one up takes no search.
#[derive(Clone, Debug)]
pub(crate) struct Overlay<T> {
    shared: Arc<[T]>,
    /// In the list's order.
    replacements: Vec<T>,
    /// Up to the last run that has a replacement, so a list without any has none.
    runs: Vec<Run>,
}

/// 64 neighbouring entries.
#[derive(Clone, Copy, Debug)]
struct Run {
    /// A bit for each entry.
    replaced: u64,
    replaced_before: usize,
}

impl<T> Overlay<T> {
    pub fn len(&self) -> usize {
        self.shared.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len()).map(|index| &self[index])
    }

    pub fn is_replaced(&self, index: usize) -> bool {
        self.replacement(index).is_some()
    }

    #[inline]
    fn replacement(&self, index: usize) -> Option<usize> {
        let (run, bit) = (self.runs.get(index / RUN)?, 1 << (index % RUN));
        let earlier = run.replaced & (bit - 1);
        (run.replaced & bit != 0).then(|| run.replaced_before + earlier.count_ones() as usize)
    }

    pub fn replace(&mut self, mut entries: BTreeMap<usize, T>) {
        let replaced: Vec<_> = (0..self.len()).filter(|&index| self.is_replaced(index)).collect();
        for (index, entry) in replaced.into_iter().zip(self.replacements.drain(..)) {
            entries.entry(index).or_insert(entry);
        }
        self.runs.clear();
        self.replacements.reserve_exact(entries.len());
        for (index, entry) in entries {
            let empty = Run { replaced: 0, replaced_before: self.replacements.len() };
            self.runs.resize(index / RUN + 1, empty);
            self.runs[index / RUN].replaced |= 1 << (index % RUN);
            self.replacements.push(entry);
        }
    }
}

impl<T> FromIterator<T> for Overlay<T> {
    fn from_iter<I: IntoIterator<Item = T>>(entries: I) -> Self {
        Self { shared: entries.into_iter().collect(), replacements: Vec::new(), runs: Vec::new() }
    }
}

impl<T> Default for Overlay<T> {
    fn default() -> Self {
        Self::from_iter([])
    }
}

impl<T: PartialEq> PartialEq for Overlay<T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<T> Index<usize> for Overlay<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        match self.replacement(index) {
            Some(place) => &self.replacements[place],
            None => &self.shared[index],
        }
    }
}

/// For building a list. Once it is shared, this copies all of it.
impl<T: Clone> IndexMut<usize> for Overlay<T> {
    fn index_mut(&mut self, index: usize) -> &mut T {
        match self.replacement(index) {
            Some(place) => &mut self.replacements[place],
            None => &mut Arc::make_mut(&mut self.shared)[index],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_as_a_plain_list_would_and_leaves_the_original_alone() {
        let original: Overlay<u32> = (0..300).collect();
        let mut random = fastrand::Rng::with_seed(1);
        let (mut overlay, mut plain) = (original.clone(), Vec::from_iter(0..300));
        for count in [1, 0, 3, 40, 500] {
            let entries: BTreeMap<_, _> =
                (0..count).map(|_| (random.usize(..300), random.u32(..))).collect();
            entries.iter().for_each(|(&index, &entry)| plain[index] = entry);
            overlay.replace(entries);
            assert!(overlay.iter().eq(&plain));
        }
        assert!(Arc::ptr_eq(&overlay.shared, &original.shared));
        assert!(original.iter().copied().eq(0..300));
    }
}
