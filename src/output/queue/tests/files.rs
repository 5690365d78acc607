//! The queue and its files, step by step.

use std::collections::VecDeque;

use proptest::prelude::*;

use super::*;

/// A folder whose one file holds the records 0 to 9.
fn ten_saved() -> (tempfile::TempDir, PathBuf, Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = Manual::open(folder.path(), ROOMY);
    (0..10).for_each(|label| _ = queue.push(Lane::Entries, label));
    queue.save();
    let file = files(folder.path()).remove(0);
    let bytes = fs::read(&file).unwrap();
    (folder, file, bytes)
}

#[test]
fn what_is_acknowledged_before_the_save_never_wears_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = Manual::open(folder.path(), ROOMY);
    let number = queue.push(Lane::States, 1);
    assert!(queue.spool.look(|queue| queue.has_unwritten() && queue.holds(Lane::States, number)));
    assert_eq!(queue.drain(), [1]);
    assert!(!queue.spool.look(|queue| queue.has_unwritten() || queue.holds(Lane::States, number)));
    assert!(files(folder.path()).is_empty());
}

#[test]
fn at_the_limit_the_oldest_values_go_and_every_event_stays() {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = Manual::open(folder.path(), 20_000);
    for label in 0..1000 {
        queue.push(if label % 20 == 0 { Lane::Entries } else { Lane::Values }, label);
        queue.save();
        let size: u64 = files(folder.path()).iter().map(|f| f.metadata().unwrap().len()).sum();
        assert!(size <= 20_000);
    }
    let kept = queue.drain();
    let oldest_value = *kept.iter().find(|label| *label % 20 != 0).unwrap();
    let expected: Vec<_> = (0..1000).filter(|&n| n % 20 == 0 || n >= oldest_value).collect();
    assert!((850..950).contains(&oldest_value), "{oldest_value}");
    assert_eq!(kept, expected);
    assert_eq!(queue.lost(), 1000 - kept.len() as u64);
}

#[test]
fn a_dropped_record_in_flight_is_lost_only_if_it_does_not_arrive() {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = Manual::open(folder.path(), 10_000);
    (0..200).for_each(|label| _ = queue.push(Lane::Values, label));
    assert_eq!([queue.send(), queue.send()], [Some(0), Some(1)]);
    queue.save();
    queue.acknowledge();
    queue.rewind();
    assert_eq!(1 + queue.drain().len() as u64 + queue.lost(), 200);
}

#[test]
fn a_write_torn_at_any_byte_keeps_every_whole_record() {
    let (folder, file, before) = ten_saved();
    let mut queue = Manual::open(folder.path(), ROOMY);
    (10..12).for_each(|label| _ = queue.push(Lane::Entries, label));
    queue.save();
    drop(queue);
    let added = fs::read(&file).unwrap().split_off(before.len());
    for cut in 0..=added.len() {
        fs::write(&file, [&before, &added[..cut]].concat()).unwrap();
        let mut queue = Manual::open(folder.path(), ROOMY);
        queue.push(Lane::Values, 99);
        let whole = 10 + 2 * cut / added.len();
        assert_eq!(queue.drain(), (0..whole).chain([99]).collect::<Vec<_>>());
        assert_eq!((queue.lost(), files(folder.path())), Default::default());
    }
}

#[test]
fn a_flipped_bit_anywhere_costs_at_most_its_record_and_the_file_is_kept() {
    let (_, file, sound) = ten_saved();
    let record_length = (sound.len() - header::LENGTH) / 10;
    for at in (0..sound.len()).filter(|at| *at < 200 || at % 17 == 0) {
        let folder = tempfile::tempdir().unwrap();
        let mut damaged = sound.clone();
        damaged[at] ^= 0x10;
        fs::write(folder.path().join(file.file_name().unwrap()), &damaged).unwrap();
        let mut queue = Manual::open(folder.path(), ROOMY);
        let hit = at.checked_sub(header::LENGTH).map(|at| at / record_length);
        assert_eq!(queue.drain(), (0..10).filter(|n| Some(*n) != hit).collect::<Vec<_>>());
        assert_eq!(queue.lost(), u64::from(hit.is_some()));
        let [aside] = &files(folder.path())[..] else { panic!("byte {at}") };
        assert!(aside.to_str().unwrap().contains(".damaged-"));
        assert_eq!(fs::read(aside).unwrap(), damaged);
    }
}

#[test]
fn records_that_are_lost_along_with_the_header_are_counted() {
    let (_, file, sound) = ten_saved();
    let record_length = (sound.len() - header::LENGTH) / 10;
    // With no record left, nothing shows how long they were.
    for (hit, counted) in [(1, 1), (4, 4), (10, 1)] {
        let folder = tempfile::tempdir().unwrap();
        let mut damaged = sound.clone();
        damaged[..header::LENGTH + (hit - 1) * record_length + 5].fill(0);
        fs::write(folder.path().join(file.file_name().unwrap()), &damaged).unwrap();
        let mut queue = Manual::open(folder.path(), ROOMY);
        assert_eq!((queue.drain(), queue.lost()), ((hit..10).collect(), counted));
    }
}

#[test]
fn a_folder_removed_under_the_queue_loses_only_what_was_in_it() {
    let (folder, ..) = ten_saved();
    let mut queue = Manual::open(folder.path(), ROOMY);
    fs::remove_dir_all(folder.path()).unwrap();
    queue.push(Lane::Entries, 10);
    queue.save();
    assert_eq!((queue.drain(), queue.lost()), (vec![10], 10));
}

#[test]
fn a_newer_format_is_left_untouched_while_messages_pass_through_memory() {
    let (folder, file, mut newer) = ten_saved();
    newer[8..16].copy_from_slice([2u32, !2].map(u32::to_le_bytes).as_flattened());
    fs::write(&file, &newer).unwrap();
    let mut queue = Manual::new(folder.path(), ROOMY);
    assert!(queue.disk.open().unwrap_err().to_string().contains("format 2, from a newer pollgate"));
    queue.push(Lane::Entries, 42);
    queue.save();
    assert_eq!(queue.drain(), [42]);
    assert_eq!((files(folder.path()).len(), fs::read(&file).unwrap()), (1, newer));
}

#[test]
fn memory_stays_bounded_without_a_disk() {
    let mut queue = Manual::new(Path::new("never-opened"), ROOMY);
    queue.push(Lane::Entries, 7);
    for _ in 0..40 {
        queue.spool.change(|queue| {
            queue.push(Lane::Values, Message { topic: "t", payload: &[0; 500_000], retain: false });
            queue.limit_memory();
        });
        assert!(queue.waiting() <= 17);
    }
    assert_eq!(queue.waiting() + queue.lost(), 41);
    assert_eq!(queue.send(), Some(7));
}

#[test]
fn a_queue_that_opens_late_puts_the_earlier_run_first() {
    let (folder, ..) = ten_saved();
    let holder = Manual::open(folder.path(), ROOMY);
    let mut queue = Manual::new(folder.path(), ROOMY);
    assert!(queue.disk.open().unwrap_err().to_string().contains("another pollgate"));
    let number = queue.push(Lane::Values, 11);
    queue.push(Lane::Values, 10);
    assert_eq!(queue.send(), Some(11));
    drop(holder);
    queue.disk.open().unwrap();
    assert_eq!(queue.send(), Some(0));
    assert!(queue.spool.look(|queue| queue.holds(Lane::Values, number)));
    queue.acknowledge();
    assert!(!queue.spool.look(|queue| queue.holds(Lane::Values, number)));
    queue.save();
    queue.rewind();
    assert_eq!(queue.drain(), (0..=10).collect::<Vec<_>>());
}

#[test]
fn what_is_set_aside_holds_up_nothing_and_comes_first_after_a_kill() {
    let (folder, ..) = ten_saved();
    let mut queue = Manual::open(folder.path(), ROOMY);
    while let Some(label) = queue.send() {
        queue.spool.change(if label % 3 == 0 { Queue::set_aside } else { Queue::acknowledge });
    }
    queue.push(Lane::Values, 10);
    assert_eq!((queue.drain(), queue.waiting()), (vec![10], 4));

    queue.spool.change(Queue::retry_now);
    while queue.next(|next| assert!(next.is_retry)).is_some() {
        queue.spool.change(Queue::set_aside);
    }
    queue.push(Lane::Values, 11);
    queue.save();
    drop(queue);
    let mut queue = Manual::open(folder.path(), ROOMY);
    assert_eq!(queue.drain(), [0, 3, 6, 9, 11]);
    assert_eq!((queue.lost(), files(folder.path())), Default::default());
}

#[test]
fn a_record_stays_in_its_old_file_while_it_cannot_be_written_aside() {
    let (folder, ..) = ten_saved();
    let mut queue = Manual::open(folder.path(), ROOMY);
    let obstacle = folder.path().join("aside-entries-000000000010.queue");
    fs::create_dir(&obstacle).unwrap();
    while queue.send().is_some() {
        queue.spool.change(Queue::set_aside);
    }
    assert!(queue.disk.save().is_err());
    drop(queue);
    fs::remove_dir(obstacle).unwrap();
    assert_eq!(Manual::open(folder.path(), ROOMY).drain(), (0..10).collect::<Vec<_>>());
}

#[test]
fn what_is_set_aside_gives_way_by_its_lane() {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = Manual::open(folder.path(), 20_000);
    for label in 0..1000 {
        queue.push(if label % 20 == 0 { Lane::Entries } else { Lane::Values }, label);
        assert_eq!(queue.send(), Some(label));
        queue.spool.change(Queue::set_aside);
        queue.save();
    }
    queue.spool.change(Queue::retry_now);
    let kept = queue.drain();
    assert_eq!(kept.iter().filter(|label| *label % 20 == 0).count(), 50);
    assert!(kept.iter().all(|label| label % 20 == 0 || *label > 850));
    assert_eq!(kept.len() as u64 + queue.lost(), 1000);
}

#[test]
fn damage_behind_records_in_flight_costs_none_of_them() {
    let (folder, file, _) = ten_saved();
    let mut queue = Manual::open(folder.path(), ROOMY);
    (0..10).for_each(|label| assert_eq!(queue.send(), Some(label)));
    queue.push(Lane::Entries, 10);
    queue.save();
    fs::remove_file(file).unwrap();
    assert_eq!(queue.send(), None);
    queue.acknowledge();
    queue.rewind();
    assert_eq!((queue.drain(), queue.lost()), ((1..10).collect(), 1));
}

#[test]
fn a_held_record_of_this_boot_gets_the_right_time_and_another_boots_keeps_its_mark() {
    use crate::clock::{BootTime, unset_now};
    let folder = tempfile::tempdir().unwrap();
    let taken = BootTime::of(unset_now()).unwrap();
    let right = taken.corrected().unwrap();
    let json = |time: &str| format!(r#"{{"time":"{time}","online":true}}"#);
    let held = [taken, BootTime::UNKNOWN].map(|mark| mark.mark(&json("1970-01-01T00:00:20.000Z")));
    let mut queue = Manual::open(folder.path(), ROOMY);
    for payload in &held {
        let message = Message { topic: "t", payload: payload.as_bytes(), retain: false };
        queue.spool.change(|queue| queue.push(Lane::States, message));
    }
    queue.save();
    drop(queue);
    let mut queue = Manual::open(folder.path(), ROOMY);
    for expected in [&json(&format!("{right:.3}")), &held[1]] {
        assert_eq!(queue.next(|next| next.message.payload.to_vec()).unwrap(), expected.as_bytes());
    }

    let correct = |lines: String| Format::LineProtocol.correct_time(lines.as_bytes());
    let lines = |end: String| format!("m,d=a v=1{end}\nm,d=a t=\"x y\"{end}\n");
    let marked = |mark| lines(format!(",clock_unset=\"{mark}\" 20000000007"));
    let corrected = lines(format!(" {}", right.as_millisecond() * 1_000_000 + 7));
    assert_eq!(correct(marked(taken)), Some(corrected.clone().into_bytes()));
    assert_eq!((correct(marked(BootTime::UNKNOWN)), correct(corrected)), (None, None));
}

/// The released daemon wrote the folder, and beside it the same records as JSON lines.
#[test]
fn a_released_queue_opens_whole() {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/queue-format-1");
    let folder = tempfile::tempdir().unwrap();
    for file in files(&stored) {
        fs::copy(&file, folder.path().join(file.file_name().unwrap())).unwrap();
    }
    let mut queue = Manual::open(folder.path(), ROOMY);
    let (mut lines, mut retained) = (String::new(), Vec::new());
    let copy = |Outgoing { message, .. }: Outgoing| {
        (message.topic.to_owned(), message.payload.to_vec(), message.retain)
    };
    while let Some((topic, payload, retain)) = queue.next(copy) {
        if topic != "meter/description" {
            lines += &format!("{}\n", str::from_utf8(&payload).unwrap());
        }
        retained.extend(retain.then_some(topic));
    }
    assert_eq!(lines, fs::read_to_string(stored.with_extension("jsonl")).unwrap());
    assert_eq!(retained, ["meter/status", "meter/description"]);
    assert_eq!(queue.lost(), 0);
}

proptest! {
    #![proptest_config(crate::testing::seeded(64))]

    #[test]
    fn it_is_first_in_first_out_through_reconnects_and_restarts(
        steps in prop::collection::vec(0..20usize, 0..300),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let mut queue = Manual::open(folder.path(), 40_000);
        let (mut expected, mut sent) = (VecDeque::new(), 0);
        for (label, step) in steps.into_iter().enumerate() {
            match step {
                0..6 => {
                    queue.push([Lane::Values, Lane::States, Lane::Entries][step.saturating_sub(3)], label);
                    expected.push_back(label);
                }
                6..10 => {
                    prop_assert_eq!(queue.send(), expected.get(sent).copied());
                    sent = expected.len().min(sent + 1);
                }
                10..13 if sent > 0 => {
                    queue.acknowledge();
                    expected.pop_front();
                    sent -= 1;
                }
                13 => {
                    queue.rewind();
                    sent = 0;
                }
                14 => {
                    queue.save();
                    drop(queue);
                    (queue, sent) = (Manual::open(folder.path(), 40_000), 0);
                }
                15 => queue.save(),
                _ => {
                    queue.spool.change(Queue::tick);
                    queue.disk.save().unwrap();
                }
            }
            prop_assert_eq!(queue.waiting(), expected.len() as u64);
        }
        queue.rewind();
        prop_assert_eq!(queue.drain(), Vec::from(expected));
        prop_assert!(files(folder.path()).is_empty());
    }
}
