//! The alarms that may still stand, so that one which ends while the gateway is down is cleared.

use std::collections::BTreeSet;

use anyhow::Result;
use rusqlite::{Connection, OptionalExtension, params};

use super::Store;

/// They share the table of what event logs have seen, under a name that no log can have.
const KEY: &str = "";

impl Store {
    pub async fn standing_alarms(&self, device: &str) -> Result<BTreeSet<String>> {
        let device = device.to_owned();
        self.call(move |db| standing(db, &device)).await
    }

    /// Alarms in neither list stay as they are, since the caller may not have learned of them.
    /// The write is queued at once, whether or not it is awaited.
    pub fn update_standing_alarms(
        &self,
        device: &str,
        active: Vec<String>,
        cleared: Vec<String>,
    ) -> impl Future<Output = Result<usize>> + use<> {
        let device = device.to_owned();
        self.call(move |db| {
            let mut names = standing(db, &device)?;
            names.retain(|name| !cleared.contains(name));
            names.extend(active);
            let json = serde_json::to_string(&names).unwrap_or_default();
            db.execute("REPLACE INTO watch VALUES (?, ?, ?)", params![device, KEY, json])
        })
    }
}

fn standing(db: &Connection, device: &str) -> rusqlite::Result<BTreeSet<String>> {
    let sql = "SELECT seen FROM watch WHERE device = ? AND name = ?";
    let json: Option<String> = db.query_row(sql, [device, KEY], |row| row.get(0)).optional()?;
    Ok(json.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_alarm_stays_until_it_is_named_as_cleared() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path());
        let update = store.update_standing_alarms("d", vec!["a".into(), "b".into()], Vec::new());
        update.await.unwrap();
        store.update_standing_alarms("d", vec!["c".into()], vec!["b".into()]).await.unwrap();
        assert_eq!(store.standing_alarms("d").await.unwrap(), ["a".into(), "c".into()].into());
    }
}
