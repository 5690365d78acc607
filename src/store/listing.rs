//! Lists stored records of any kind, for `pollgate events`.

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::{Connection, Row, params};
use serde::{Deserialize, Serialize};

use super::database::has_table;
use super::jobs::Priority;
use super::times::Dated;
use super::{Place, Store};
use crate::model::{JsonObject, Seq, write_time};

/// The newest `limit` of the records that match.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub device: Option<String>,
    pub limit: u32,
    #[serde(default)]
    pub since: Option<Timestamp>,
    /// Events and writes, if it is empty.
    #[serde(default)]
    pub kinds: Vec<String>,
}

pub(crate) struct Listed {
    pub time: Timestamp,
    pub device: String,
    pub kind: String,
    /// An event's.
    pub id: Option<String>,
    /// `None` if it does not come from the store.
    pub place: Option<Place>,
    pub words: String,
    /// As JSON.
    pub record: String,
}

impl Store {
    /// Oldest first. It waits for all other work, so that readers cannot delay a write's record.
    pub async fn list(&self, mut listing: Listing) -> Result<Vec<Listed>> {
        if listing.kinds.is_empty() {
            listing.kinds = vec!["event".into(), "write".into()];
        }
        self.call_with(Priority::Listing, move |db| {
            let of_entry = |seq| Place::of_entry(Seq(seq));
            let mut rows = select(db, "*, id AS event_id FROM journal", of_entry, &listing)?;
            if has_table(db, "timeline")? {
                rows.extend(select(db, "*, NULL AS event_id FROM timeline", Place, &listing)?);
            }
            rows.sort_by_key(|row| row.place);
            Ok(rows.split_off(rows.len().saturating_sub(listing.limit as usize)))
        })
        .await
    }
}

fn select(
    db: &Connection,
    source: &str,
    place_of: fn(i64) -> Place,
    listing: &Listing,
) -> rusqlite::Result<Vec<Listed>> {
    let device = if listing.device.is_some() { "device = ?1" } else { "?1 IS NULL" };
    // The plus keeps SQLite from using the index of kinds, and then sorting all that it finds.
    let sql = format!(
        "SELECT {source}
        WHERE {device} AND time_ms >= ?2 AND +kind IN (SELECT value FROM json_each(?3))
        ORDER BY seq DESC LIMIT ?4"
    );
    let since = listing.since.map_or(i64::MIN, Timestamp::as_millisecond);
    let kinds = serde_json::to_string(&listing.kinds).unwrap_or_default();
    db.prepare(&sql)?
        .query_map(params![listing.device, since, kinds, listing.limit], |row| {
            listed(row, place_of(row.get("seq")?))
        })?
        .collect()
}

fn listed(row: &Row, place: Place) -> rusqlite::Result<Listed> {
    let Dated { time, members } = Dated::from_row(row)?;
    let (device, kind): (String, String) = (row.get("device")?, row.get("kind")?);
    let mut written = Vec::new();
    write_time(&mut written, time);
    let mut record = JsonObject::default()
        .with("kind", &kind)
        .with("time", String::from_utf8_lossy(&written))
        .with("device", &device);
    let id: Option<String> = row.get("event_id")?;
    if let Some(id) = &id {
        record = record.with("id", id);
    }
    let record = record.with_members_of(&members).finish();
    Ok(Listed { time, device, kind, id, place: Some(place), words: row.get("words")?, record })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::timeline::KEPT_ROWS;
    use crate::store::{StateBatch, TimelineRow};
    use crate::testing::event;

    #[tokio::test]
    async fn no_kind_crowds_out_another_and_all_keep_the_order_of_storing() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path());
        let at = |second| crate::clock::EARLIEST + jiff::SignedDuration::from_secs(second);
        let row = |kind, second| TimelineRow {
            time: at(second),
            device: "d".into(),
            kind,
            members: "{}".into(),
            words: String::new(),
        };
        let save = |rows| store.save(StateBatch { rows, ..StateBatch::default() });
        save(vec![row("change", 0), row("alarm", 1)]).await.unwrap();
        store.add_events("d", "soe", String::new(), at(2), vec![event("e")]).await.unwrap();
        save(vec![row("change", 3)]).await.unwrap();
        let sql =
            "UPDATE timeline SET number_in_kind = ? WHERE kind = 'change' AND number_in_kind = 2";
        store.call(|db| db.execute(sql, [KEPT_ROWS])).await.unwrap();
        save(vec![row("change", 4)]).await.unwrap();
        let list = async |kinds: &str, since, limit| {
            let kinds = kinds.split_whitespace().map(String::from).collect();
            let listed = store.list(Listing { device: None, limit, since, kinds }).await.unwrap();
            listed.into_iter().map(|row| row.kind).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(list("", None, 9).await, "event");
        assert_eq!(list("alarm change event", None, 9).await, "alarm event change change");
        assert_eq!(list("alarm change event", None, 3).await, "event change change");
        assert_eq!(list("alarm change event", Some(at(4)), 9).await, "change");
        // The clock has stepped back.
        save(vec![row("status", 0)]).await.unwrap();
        assert_eq!(list("alarm status", None, 9).await, "alarm status");
        assert_eq!(list("event status", None, 1).await, "status");
        store.add_events("d", "soe", String::new(), at(0), vec![event("f")]).await.unwrap();
        assert_eq!(list("alarm event status", None, 9).await, "alarm event status event");
    }
}
