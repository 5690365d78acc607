use std::fs;

use futures_util::FutureExt;
use futures_util::future::join_all;
use jiff::Timestamp;

use super::*;
use crate::clock::{self, BootTime};
use crate::model::{JournalEntry, JournalKind, OutputKind, Seq};
use crate::testing::event;

async fn add(store: &Store, id: &str) -> Result<Vec<JournalEntry>> {
    store.add_events("meter", "soe", format!("up to {id}"), Timestamp::now(), vec![event(id)]).await
}

fn newest(limit: u32) -> Listing {
    Listing { device: Some("meter".into()), limit, since: None, kinds: Vec::new() }
}

async fn records(store: &Store) -> Vec<String> {
    let listed = store.list(Listing { device: None, ..newest(10) }).await.unwrap();
    listed.into_iter().map(|row| row.record).collect()
}

#[tokio::test]
async fn events_and_what_was_seen_outlive_the_process() {
    let folder = tempfile::tempdir().unwrap();
    add(&Store::open(folder.path()), "a").await.unwrap();
    let store = Store::open(folder.path());
    assert_eq!(store.seen("meter", "soe").await.unwrap().as_deref(), Some("up to a"));
    assert!(records(&store).await[0].contains(r#""device":"meter","id":"a""#));
    assert_eq!(store.delivered(OutputKind::recording("mqtt")).await.unwrap(), Seq(0));
}

#[tokio::test]
async fn a_record_logged_again_gets_an_id_of_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path());
    for expected in ["a", "a.2", "a.3"] {
        assert_eq!(add(&store, "a").await.unwrap()[0].id.as_deref(), Some(expected));
    }
}

#[tokio::test]
async fn a_write_cut_short_becomes_a_record_at_the_next_start() {
    let folder = tempfile::tempdir().unwrap();
    let write = |outcome| JournalEntry {
        kind: JournalKind::Write,
        id: None,
        members: format!(r#"{{"outcome":"{outcome}"}}"#),
        ..event("")
    };
    let store = Store::open(folder.path());
    // Its caller gives up waiting for the disk.
    let closed = AttemptId::default();
    drop(store.open_attempt(&closed, "incomer", write("unknown")));
    store.add_write("incomer", Some(closed), Timestamp::now(), write("confirmed")).await.unwrap();
    store.open_attempt(&AttemptId::default(), "incomer", write("unknown")).await.unwrap();

    let records = records(&Store::open(folder.path())).await;
    assert_eq!(records.len(), 2);
    assert!(records[0].contains("confirmed") && records[1].contains("unknown"), "{records:?}");
}

#[tokio::test]
async fn a_damaged_store_is_set_aside() {
    let folder = tempfile::tempdir().unwrap();
    let rubbish = b"this is no database, though it is long enough to pass for one".repeat(99);
    fs::write(folder.path().join(database::FILE_NAME), &rubbish).unwrap();
    add(&Store::open(folder.path()), "a").await.unwrap();
    let mut files = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
    let aside = files.find(|path| path.to_string_lossy().contains("damaged")).unwrap();
    assert_eq!(fs::read(aside).unwrap(), rubbish);
}

#[tokio::test]
async fn a_newer_store_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(database::FILE_NAME);
    Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 2").unwrap();
    let before = fs::read(&path).unwrap();
    let error = add(&Store::open(folder.path()), "a").await.unwrap_err();
    assert!(format!("{error:#}").contains("newer pollgate"), "{error:#}");
    assert_eq!(fs::read(&path).unwrap(), before);
}

#[tokio::test]
async fn the_journal_forgets_its_oldest_entries() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path());
    add(&store, "old").await.unwrap();
    store.call(|db| db.execute("UPDATE sqlite_sequence SET seq = 50000", [])).await.unwrap();
    add(&store, "new").await.unwrap();
    let records = records(&store).await;
    assert!(records.len() == 1 && records[0].contains("new"), "{records:?}");
}

#[tokio::test]
async fn a_store_that_was_out_of_reach_is_tried_again() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("later");
    let store = Store::open(&folder);
    assert!(add(&store, "a").await.is_err());
    fs::create_dir(&folder).unwrap();
    assert!(add(&store, "a").await.is_ok());
}

#[tokio::test]
async fn an_unset_time_is_corrected_only_if_it_is_of_this_boot() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path());
    let this_boot = BootTime::of(clock::unset_now()).unwrap().mark("{}");
    let other_boot = BootTime::parse("1+5000").unwrap().mark("{}");
    for members in [this_boot, other_boot, "{}".into()] {
        let sql = "INSERT INTO attempt VALUES (NULL, 5000, 'meter', ?, '')";
        store.call(move |db| db.execute(sql, [members])).await.unwrap();
    }
    let store = Store::open(folder.path());
    let before = records(&store).await;
    assert!(!before[0].contains("1970") && !before[0].contains("clock_unset"), "{before:?}");
    let unset = r#"{"kind":"write","time":"1970-01-01T00:00:05.000Z","device":"meter""#;
    assert_eq!(before[1], format!(r#"{unset},"clock_unset":"0000000000000001+5000"}}"#));
    assert_eq!(before[2], format!(r#"{unset},"clock_unset":"0000000000000000+0"}}"#));
    store.correct_times().await.unwrap();
    assert_eq!(records(&store).await, before);
}

#[tokio::test]
async fn a_write_is_recorded_ahead_of_900_readers() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path());
    let (release, held) = std::sync::mpsc::channel::<()>();
    drop(store.call(move |_| Ok(held.recv())));
    let mut readers = Box::pin(join_all((0..900).map(|_| store.list(newest(1)))));
    assert!(readers.as_mut().now_or_never().is_none());
    let write = store.add_write("meter", None, Timestamp::now(), event("a"));
    drop(release);
    write.await.unwrap();
    assert!(readers.await.into_iter().all(|found| found.unwrap().len() == 1));
}
