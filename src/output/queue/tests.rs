use std::fs;
use std::path::Path;

use proptest::prelude::*;

use super::*;

const ROOMY: u64 = 1 << 30;

fn open(folder: &Path, limit: u64) -> Queue {
    let mut queue = Queue::new(folder.into(), limit);
    queue.open().unwrap();
    queue
}

fn push(queue: &mut Queue, lane: Lane, label: usize) -> Number {
    let payload = format!("{label:0100}");
    queue.push(lane, Message { topic: "meter/any", payload: payload.as_bytes(), retain: false })
}

fn send(queue: &mut Queue) -> Option<usize> {
    let (_, message) = queue.send().unwrap()?;
    Some(str::from_utf8(message.payload).unwrap().parse().unwrap())
}

fn drain(queue: &mut Queue) -> Vec<usize> {
    let labels = std::iter::from_fn(|| send(queue).inspect(|_| queue.acknowledge())).collect();
    assert_eq!(queue.waiting(), 0);
    labels
}

fn files(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// A folder whose one file holds the records 0 to 9.
fn ten_saved() -> (tempfile::TempDir, PathBuf, Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = open(folder.path(), ROOMY);
    (0..10).for_each(|label| _ = push(&mut queue, Lane::Entries, label));
    queue.save().unwrap();
    let file = files(folder.path()).remove(0);
    let bytes = fs::read(&file).unwrap();
    (folder, file, bytes)
}

#[test]
fn what_is_acknowledged_before_the_save_never_wears_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = open(folder.path(), ROOMY);
    let number = push(&mut queue, Lane::States, 1);
    assert!(queue.has_unsaved() && queue.holds(Lane::States, number));
    assert_eq!(drain(&mut queue), [1]);
    assert!(!queue.has_unsaved() && !queue.holds(Lane::States, number));
    queue.save().unwrap();
    assert!(files(folder.path()).is_empty());
}

#[test]
fn at_the_limit_the_oldest_values_go_and_every_event_stays() {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = open(folder.path(), 20_000);
    for label in 0..1000 {
        push(&mut queue, if label % 20 == 0 { Lane::Entries } else { Lane::Values }, label);
        queue.save().unwrap();
        let size: u64 = files(folder.path()).iter().map(|f| f.metadata().unwrap().len()).sum();
        assert!(size <= 20_000);
    }
    let kept = drain(&mut queue);
    let oldest_value = *kept.iter().find(|label| *label % 20 != 0).unwrap();
    let expected: Vec<_> = (0..1000).filter(|&n| n % 20 == 0 || n >= oldest_value).collect();
    assert!((850..950).contains(&oldest_value), "{oldest_value}");
    assert_eq!(kept, expected);
    let no_room = 1000 - kept.len() as u64;
    assert_eq!(queue.take_losses(), Losses { no_room, ..Losses::default() });
}

#[test]
fn a_dropped_record_in_flight_is_lost_only_if_it_does_not_arrive() {
    let folder = tempfile::tempdir().unwrap();
    let mut queue = open(folder.path(), 10_000);
    (0..200).for_each(|label| _ = push(&mut queue, Lane::Values, label));
    assert_eq!([send(&mut queue), send(&mut queue)], [Some(0), Some(1)]);
    queue.save().unwrap();
    queue.acknowledge();
    queue.rewind();
    assert_eq!(1 + drain(&mut queue).len() as u64 + queue.take_losses().no_room, 200);
}

#[test]
fn a_write_torn_at_any_byte_keeps_every_whole_record() {
    let (folder, file, before) = ten_saved();
    let mut queue = open(folder.path(), ROOMY);
    (10..12).for_each(|label| _ = push(&mut queue, Lane::Entries, label));
    queue.save().unwrap();
    drop(queue);
    let added = fs::read(&file).unwrap().split_off(before.len());
    for cut in 0..=added.len() {
        fs::write(&file, [&before, &added[..cut]].concat()).unwrap();
        let mut queue = open(folder.path(), ROOMY);
        push(&mut queue, Lane::Values, 99);
        let whole = 10 + 2 * cut / added.len();
        assert_eq!(drain(&mut queue), (0..whole).chain([99]).collect::<Vec<_>>());
        assert_eq!((queue.take_losses(), files(folder.path())), Default::default());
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
        let mut queue = open(folder.path(), ROOMY);
        let hit = at.checked_sub(header::LENGTH).map(|at| at / record_length);
        assert_eq!(drain(&mut queue), (0..10).filter(|n| Some(*n) != hit).collect::<Vec<_>>());
        assert_eq!(queue.take_losses().damaged, u64::from(hit.is_some()));
        let [aside] = &files(folder.path())[..] else { panic!("byte {at}") };
        assert!(aside.to_str().unwrap().contains(".damaged-"));
        assert_eq!(fs::read(aside).unwrap(), damaged);
    }
}

#[test]
fn a_folder_removed_under_the_queue_loses_only_what_was_in_it() {
    let (folder, ..) = ten_saved();
    let mut queue = open(folder.path(), ROOMY);
    fs::remove_dir_all(folder.path()).unwrap();
    push(&mut queue, Lane::Entries, 10);
    queue.save().unwrap();
    assert_eq!((drain(&mut queue), queue.take_losses().damaged), (vec![10], 10));
}

#[test]
fn a_newer_format_is_left_untouched_while_messages_pass_through_memory() {
    let (folder, file, mut newer) = ten_saved();
    newer[8..16].copy_from_slice([2u32, !2].map(u32::to_le_bytes).as_flattened());
    fs::write(&file, &newer).unwrap();
    let mut queue = Queue::new(folder.path().into(), ROOMY);
    assert!(queue.open().unwrap_err().to_string().contains("format 2, from a newer pollgate"));
    push(&mut queue, Lane::Entries, 42);
    queue.save().unwrap();
    assert_eq!(drain(&mut queue), [42]);
    assert_eq!((files(folder.path()).len(), fs::read(&file).unwrap()), (1, newer));
}

#[test]
fn memory_stays_bounded_without_a_disk() {
    let mut queue = Queue::new("never-opened".into(), ROOMY);
    push(&mut queue, Lane::Entries, 7);
    for _ in 0..40 {
        queue.push(Lane::Values, Message { topic: "t", payload: &[0; 500_000], retain: false });
        queue.save().unwrap();
        assert!(queue.waiting() <= 17);
    }
    assert_eq!(queue.waiting() + queue.take_losses().no_room, 41);
    assert_eq!(send(&mut queue), Some(7));
}

#[test]
fn a_queue_that_opens_late_puts_the_earlier_run_first() {
    let (folder, ..) = ten_saved();
    let holder = open(folder.path(), ROOMY);
    let mut queue = Queue::new(folder.path().into(), ROOMY);
    assert!(queue.open().unwrap_err().to_string().contains("another pollgate"));
    push(&mut queue, Lane::Values, 10);
    assert_eq!(send(&mut queue), Some(10));
    drop(holder);
    queue.open().unwrap();
    assert_eq!(send(&mut queue), Some(0));
    queue.acknowledge();
    queue.rewind();
    assert_eq!(drain(&mut queue), (0..=10).collect::<Vec<_>>());
}

proptest! {
    #![proptest_config(crate::testing::seeded(64))]

    #[test]
    fn it_is_first_in_first_out_through_reconnects_and_restarts(
        steps in prop::collection::vec(0..16usize, 0..300),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let mut queue = open(folder.path(), 40_000);
        let (mut expected, mut sent) = (VecDeque::new(), 0);
        for (label, step) in steps.into_iter().enumerate() {
            match step {
                0..6 => {
                    push(&mut queue, Lane::ALL[step.saturating_sub(3)], label);
                    expected.push_back(label);
                }
                6..10 => {
                    prop_assert_eq!(send(&mut queue), expected.get(sent).copied());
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
                    queue.save().unwrap();
                    drop(queue);
                    (queue, sent) = (open(folder.path(), 40_000), 0);
                }
                _ => queue.save().unwrap(),
            }
            prop_assert_eq!(queue.waiting(), expected.len() as u64);
        }
        queue.rewind();
        prop_assert_eq!(drain(&mut queue), Vec::from(expected));
        prop_assert!(files(folder.path()).is_empty());
    }
}
