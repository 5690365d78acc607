//! A device's blocks and sub-devices, found in the dotted names of its points.

use serde::Serialize;

use crate::output::latest::View;

/// Only the way to the chosen block is unfolded, so its size does not grow with the device.
#[derive(Default, Serialize)]
pub(super) struct Tree {
    /// Of the points that are in no block.
    groups: Vec<Branch>,
    blocks: Vec<Branch>,
}

#[derive(Default, Serialize)]
struct Branch {
    name: String,
    points: usize,
    alarms: usize,
    /// How many lost sub-devices it holds, itself included.
    lost: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    branches: Vec<Branch>,
}

impl Tree {
    pub fn of(view: &View, chosen: &str) -> Self {
        let mut tree = Self::default();
        for point in view.points() {
            let alarms = view.alarms_on(&point.info.name).len();
            let count = |branch: &mut Branch| {
                branch.points += 1;
                branch.alarms += alarms;
            };
            match point.block() {
                Some(block) => tree.mark(block, chosen, count),
                None => count(branch(&mut tree.groups, &point.info.about.group)),
            }
        }
        for block in view.lost_blocks() {
            tree.mark(block, chosen, |branch| branch.lost += 1);
        }
        tree
    }

    /// Changes each branch on the way to `block`, as far as that way is unfolded.
    fn mark(&mut self, block: &str, chosen: &str, change: impl Fn(&mut Branch)) {
        let mut unfolded = chosen.split('.');
        let mut branches = &mut self.blocks;
        for name in block.split('.') {
            let branch = branch(branches, name);
            change(branch);
            if unfolded.next() != Some(name) {
                return;
            }
            branches = &mut branch.branches;
        }
    }
}

fn branch<'a>(branches: &'a mut Vec<Branch>, name: &str) -> &'a mut Branch {
    // A block's points come together, so it is nearly always the last.
    let index = branches.iter().rposition(|branch| branch.name == name).unwrap_or_else(|| {
        branches.push(Branch { name: name.into(), ..Branch::default() });
        branches.len() - 1
    });
    &mut branches[index]
}
