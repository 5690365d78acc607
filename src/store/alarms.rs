//! The alarms that may still stand, so that one which ends while the gateway is down is cleared.

use anyhow::Result;
use rusqlite::{OptionalExtension, params};

use super::Store;

/// They share the table of what event logs have seen, under a name that no log can have.
const KEY: &str = "";

impl Store {
    pub async fn standing_alarms(&self, device: &str) -> Result<Vec<String>> {
        let key = [device.to_owned(), KEY.to_owned()];
        let sql = "SELECT seen FROM watch WHERE device = ? AND name = ?";
        let json: Option<String> =
            self.call(move |db| db.query_row(sql, key, |row| row.get(0)).optional()).await?;
        Ok(json.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
    }

    /// The write is queued at once, whether or not it is awaited.
    pub fn set_standing_alarms(
        &self,
        device: &str,
        points: &[&str],
    ) -> impl Future<Output = Result<usize>> + use<> {
        let (device, json) = (device.to_owned(), serde_json::to_string(points).unwrap_or_default());
        self.call(move |db| {
            db.execute("REPLACE INTO watch VALUES (?, ?, ?)", params![device, KEY, json])
        })
    }
}
