//! What does and does not prove that a write has arrived.

use super::*;

/// Its first slot has two cells. The second is empty, and its registers hold leftovers.
fn host() -> Rig {
    let model = Device::default().with(0, &[0; 7]).with(10, &[1, 1, 2, 0, 0, 0, 1, 3, 0, 0]);
    let mut rig = Rig::new("proof.toml", model, "writable = ['*', 'slot.1.pin']");
    rig.site = rig.site.with("proof.toml", include_str!("proof.toml"));
    rig
}

#[test]
fn a_state_that_held_before_does_not_stand_in_for_an_acknowledgement() {
    for (command, address, value) in [("set_and_start", 0, 7), ("start_and_finish", 6, 1)] {
        let rig = host();
        rig.wire.device(1, |unit| unit.write_rule = |_, _, _, _| Ok(false));
        rig.lose_reply_to(address);
        rig.site.run(&format!("command d {command} --yes")).expect(1, &[": unknown: "]);
        assert_eq!(rig.writes(), [(6, address, value)]);
    }
    let rig = host();
    rig.confirmed("command d start_and_finish");
    rig.lose_reply_to(0);
    rig.confirmed("command d set_and_start");
}

#[test]
fn half_a_value_is_not_confirmed_and_the_message_says_so() {
    let half = [": failed: ", "only 1 of its 2 registers went out"];
    let rig = host();
    rig.wire.device(1, |unit| {
        unit.write_rule = |unit, _, _, _| {
            unit.set(1, &[1]);
            Ok(true)
        }
    });
    rig.lose_reply_to(2);
    rig.site.run("command d set_wide --yes").expect(1, &half);
    assert_eq!(rig.writes(), [(6, 2, 1)]);

    let rig = host();
    rig.wire.device(1, |unit| {
        unit.write_rule = |_, _, address, _| if address == 3 { Err(3) } else { Ok(true) }
    });
    rig.site.run("write d wide 65543 --yes").expect(1, &half);
}

#[test]
fn a_sub_device_that_goes_out_of_reach_leaves_the_outcome_unknown() {
    for line in ["command d close", "command d close_and_check", "write d slot.1.pin 1234"] {
        let rig = host();
        rig.wire.device(1, |unit| {
            unit.write_rule = |unit, _, _, _| {
                unit.set(11, &[0]);
                Ok(true)
            }
        });
        rig.site.run(&format!("{line} --yes")).expect(1, &[": unknown: "]);
    }
}

#[test]
fn a_command_with_a_condition_that_can_never_hold_sends_nothing() {
    let rig = host();
    rig.refused("command d misspelt_wait", 1, "the condition is bad");
    rig.refused("command d misspelt_precondition", 1, "the condition is bad");
}

#[test]
fn a_sub_devices_password_is_read_back() {
    let rig = host();
    rig.confirmed("write d slot.1.pin 1234");
    rig.wire.device(1, |unit| unit.write_rule = |_, _, _, _| Ok(false));
    rig.site.run("write d slot.1.pin 4321 --yes").expect(1, &[": failed: ", "something else"]);
}

#[test]
fn an_empty_slot_does_not_scale_a_written_value() {
    let rig = host();
    rig.confirmed("write d total 100");
    assert_eq!(rig.writes(), [(6, 4, 50)]);
}
