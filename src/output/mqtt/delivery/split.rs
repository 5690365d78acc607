//! Cuts a record that is too large for the broker into whole records with fewer points each.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::clock::BootTime;
use crate::model::JsonObject;

/// The members that hold one entry for each point.
const LISTS: [&str; 3] = ["values", "bad", "points"];
/// Room for `part` and `parts`, and for the part's number in its topic.
const NUMBERING: usize = 40;

type Members<'a> = BTreeMap<String, &'a RawValue>;

/// `None` if the record has no points to share out. A single point may still exceed `limit`.
pub(super) fn split(record: &[u8], limit: usize) -> Option<Vec<String>> {
    let record = str::from_utf8(record).ok()?;
    // The mark of an unset clock must stay the last member.
    let Some((mark, unmarked)) = BootTime::unmark(record) else { return share_out(record, limit) };
    let parts = share_out(&unmarked, limit.saturating_sub(record.len() - unmarked.len()))?;
    Some(parts.iter().map(|part| mark.mark(part)).collect())
}

fn share_out(record: &str, limit: usize) -> Option<Vec<String>> {
    let mut members: Members = serde_json::from_str(record).ok()?;
    let mut lists: Vec<(&str, Members)> = Vec::new();
    for name in LISTS {
        if let Some(list) = members.remove(name) {
            lists.push((name, serde_json::from_str(list.get()).ok()?));
        }
    }
    let shared = members.iter().fold(JsonObject::default(), |o, (k, v)| o.with_json(k, v.get()));
    let empty_lists: usize = lists.iter().map(|(name, _)| name.len() + r#","":{}"#.len()).sum();
    let room = limit.saturating_sub(shared.clone().finish().len() + empty_lists + NUMBERING);

    let mut parts: Vec<Vec<JsonObject>> = Vec::new();
    let mut left = 0;
    for (index, (_, points)) in lists.iter().enumerate() {
        for (name, value) in points {
            let size = serde_json::to_string(name).ok()?.len() + value.get().len() + ":,".len();
            if size > left {
                parts.push(vec![JsonObject::default(); lists.len()]);
                left = room;
            }
            left = left.saturating_sub(size);
            let list = &mut parts.last_mut()?[index];
            *list = std::mem::take(list).with_json(name, value.get());
        }
    }

    let count = parts.len();
    let assemble = |(index, part): (usize, Vec<JsonObject>)| {
        let record = shared.clone().with("part", index + 1).with("parts", count);
        let named = lists.iter().map(|(name, _)| name).zip(part);
        named.fold(record, |record, (name, list)| record.with_json(name, &list.finish())).finish()
    };
    (count > 1).then(|| parts.into_iter().enumerate().map(assemble).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn each_part_ends_with_the_mark_of_an_unset_clock() {
        let text = "x".repeat(600);
        let record =
            BootTime::UNKNOWN.mark(&format!(r#"{{"values":{{"a":"{text}","b":"{text}"}}}}"#));
        let parts = split(record.as_bytes(), 1000).unwrap();
        assert_eq!(parts.iter().filter_map(|part| BootTime::unmark(part)).count(), 2);
    }

    #[test]
    fn numbers_keep_their_digits_and_a_lone_point_stays_whole() {
        let record = br#"{"kind":"values","values":{"a":0.1234567890123456789012,"b":1},"bad":{}}"#;
        assert_eq!(
            split(record, 1).unwrap()[0],
            r#"{"kind":"values","part":1,"parts":2,"values":{"a":0.1234567890123456789012},"bad":{}}"#
        );
        assert_eq!(split(br#"{"values":{"wave":[1,2,3]},"bad":{}}"#, 1), None);
        assert_eq!(split(br#"{"time":"t","bad":"no reading"}"#, 1), None);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(32))]

        #[test]
        fn the_parts_fit_and_add_up_to_the_record(
            values in prop::collection::btree_map(".{1,12}", any::<i64>(), 60..120),
            bad in prop::collection::btree_map(".{1,12}", ".{0,12}", 0..40),
            limit in 300..900usize,
        ) {
            let record = json!({"time": "t", "values": values, "bad": bad});
            let mut merged = json!({"time": "t", "values": {}, "bad": {}});
            for part in split(record.to_string().as_bytes(), limit).unwrap() {
                prop_assert!(part.len() <= limit);
                let mut part: Value = serde_json::from_str(&part).unwrap();
                prop_assert_eq!(&part["time"], "t");
                for list in ["values", "bad"] {
                    merged[list].as_object_mut().unwrap().append(part[list].as_object_mut().unwrap());
                }
            }
            prop_assert_eq!(merged, record);
        }
    }
}
