//! The names and descriptions of a device's points.

use std::ops::Index;
use std::sync::Arc;

use rust_decimal::Decimal;

use super::overlay::Overlay;
use super::write_json_text;

/// A point's place in its device's catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PointId(pub u32);

impl PointId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What all repeats of one profile row have in common.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct About {
    /// Empty for a point without a unit.
    pub unit: String,
    /// What its registers are multiplied by. History keeps the values of each scale apart.
    pub scale: Decimal,
    pub description: String,
    pub group: String,
    pub alarm: bool,
    /// Each change of its value is a record.
    pub log_changes: bool,
    /// Its place among the few values that sum its device up, from 0.
    pub headline: Option<u8>,
    /// Why the reading is an assumption, if it is one.
    pub assumed: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PointInfo {
    /// Repeat numbers are the dotted parts made of digits: `ups.2.output_voltage_l1`.
    pub name: Box<str>,
    pub about: Arc<About>,
    /// Spares records the search for characters to escape.
    plain_name: bool,
}

impl PointInfo {
    pub fn new(name: &str, about: Arc<About>) -> Self {
        let plain_name = !name.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\');
        Self { name: name.into(), about, plain_name }
    }

    #[inline(always)]
    pub fn write_json_name(&self, out: &mut Vec<u8>) {
        if self.plain_name {
            out.push(b'"');
            out.extend_from_slice(self.name.as_bytes());
            out.push(b'"');
        } else {
            write_json_text(out, &self.name);
        }
    }
}

/// Every point that a profile can have, fitted or not. Devices of one model share it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Catalog {
    points: Overlay<PointInfo>,
    by_name: Arc<[PointId]>,
}

impl Catalog {
    pub fn new(points: Vec<PointInfo>) -> Self {
        let mut by_name: Vec<_> = (0..points.len() as u32).map(PointId).collect();
        by_name.sort_by(|a, b| points[a.index()].name.cmp(&points[b.index()].name));
        Self { points: points.into_iter().collect(), by_name: by_name.into() }
    }

    /// Describes some points anew. The others stay shared with the catalog's clones.
    pub fn describe(&mut self, abouts: Vec<(PointId, Arc<About>)>) {
        let entry = |(id, about): (PointId, _)| (id.index(), PointInfo::new(&self[id].name, about));
        self.points.replace(abouts.into_iter().map(entry).collect());
    }

    pub fn len(&self) -> usize {
        self.points.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PointId, &PointInfo)> {
        (0..).map(PointId).zip(self.points.iter())
    }

    pub fn find(&self, name: &str) -> Option<PointId> {
        self.starting_with(name).next().filter(|&id| &*self[id].name == name)
    }

    /// The points whose names begin with `prefix`, in the order of their names.
    pub fn starting_with<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = PointId> + 'a {
        let first = self.by_name.partition_point(|&id| &*self[id].name < prefix);
        self.by_name[first..]
            .iter()
            .copied()
            .take_while(move |&id| self[id].name.starts_with(prefix))
    }

    /// The later of two points that share a name.
    pub fn duplicate(&self) -> Option<PointId> {
        self.by_name.windows(2).find(|pair| self[pair[0]].name == self[pair[1]].name).map(|p| p[1])
    }
}

impl Index<PointId> for Catalog {
    type Output = PointInfo;

    fn index(&self, id: PointId) -> &PointInfo {
        &self.points[id.index()]
    }
}
