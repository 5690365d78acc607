//! The five models as their manuals have them: which addresses exist, and what a write may do.
//! Measurements are zero until a test sets them.

use super::Device;
use super::device::zeros;

pub const PASSWORD: u16 = 7319;

pub fn kr102() -> Device {
    let device = Device {
        functions: vec![1, 3, 5, 6, 15, 16, 0x41],
        holding: zeros(&[0..=42, 0x200..=0x20E, 0x400..=0x415, 0x600..=0x62F, 0x800..=0x8BF]),
        coils: zeros(&[0..=23, 32..=55, 64..=87, 96..=119, 128..=139]),
        write_rule: |device, function, address, value| match (function, address) {
            (5 | 15, 0..128) if device.holding[&0] == 2 => {
                let (word, bit) =
                    (device.holding.get_mut(&(0x408 + address / 16)).unwrap(), address % 16);
                *word = *word & !(1 << bit) | value << bit;
                Ok(true)
            }
            (5 | 15, 0..128) => Err(3),
            (6 | 16, 0..=42) => Ok(true),
            _ => Err(2),
        },
        ..Device::default()
    };
    device
        .with(0, &[0, PASSWORD, 95, 102, 3000, 440, 320, 29, 45])
        .with(9, &[8; 24])
        .with(39, &[1, 5, 1000, 400])
}

/// First address, stride, slots, and a slot's last coil and last register.
pub const ONTEK_KINDS: [(u16, u16, u16, u16, u16); 8] = [
    (101, 100, 30, 22, 61),
    (3101, 100, 8, 21, 8),
    (3901, 10, 62, 6, 1),
    (4521, 10, 8, 3, 0),
    (4601, 50, 16, 1, 26),
    (5401, 1400, 8, 967, 1399),
    (16601, 3000, 4, 2919, 1969),
    (28601, 100, 8, 31, 54),
];

/// With a sub-device, which the host can reach, in each slot that begins at one of these addresses.
pub fn ontek(fitted: &[u16]) -> Device {
    let mut device = Device {
        functions: vec![1, 3, 5, 6],
        holding: zeros(&[0..=99]),
        coils: zeros(&[0..=30]),
        write_rule: |_, function, address, _| match (
            function,
            address,
            address.wrapping_sub(3101) % 100,
        ) {
            (6, 100, _) => Ok(false),
            (6, 87..=99, _) | (6, 3101..3901, 4..=7) | (5, 3101..3901, 21) => Ok(true),
            _ => Err(2),
        },
        ..Device::default()
    };
    for (first, stride, slots, last_coil, last_register) in ONTEK_KINDS {
        for base in (0..slots).map(|slot| first + slot * stride) {
            device.coils.extend(zeros(&[base..=base + last_coil]));
            device.holding.extend(zeros(&[base..=base + last_register]));
        }
    }
    fitted.iter().for_each(|&base| device.set_coils(base, &[1, 1]));
    device.with(87, &[0, 192, 168, 1, 5, 255, 255, 255, 0, 192, 168, 1, 1])
}

/// With PT 100 and CT 300.
pub fn meter() -> Device {
    let device = Device {
        functions: vec![1, 2, 3, 4, 5, 15, 16],
        silent_on_error: true,
        holding: zeros(&[
            0..=6,
            16..=58,
            75..=78,
            212..=231,
            236..=243,
            252..=462,
            472..=479,
            512..=713,
            768..=785,
            1024..=1472,
            2000..=2059,
        ]),
        coils: zeros(&[0..=3]),
        discrete: zeros(&[0..=3]),
        write_rule: |device, function, address, value| {
            let cleared = match (function, address, value) {
                (16, 16, 0x55AA) => vec![47..=58, 554..=713],
                (16, 17, 0x55AA) => vec![768..=785],
                (16, 18, 0x55AA) => vec![1024..=1472],
                (5 | 15, ..) | (16, 0..=6 | 47..=58 | 212..=243 | 512..=553, _) => return Ok(true),
                _ => return Err(2),
            };
            device.holding.extend(zeros(&cleared));
            Ok(false)
        },
        ..Device::default()
    };
    device.with(0, &[PASSWORD, 0x0201, 100, 300, 0x0103]).with(512, &[26, 12, 19, 8, 30, 0])
}

pub const BREAKER_CLOSED: u16 = 1 << 11;
pub const BREAKER_REMOTE: u16 = 1 << 10;

/// Closed, with its key at remote.
pub fn breaker() -> Device {
    let device = Device {
        functions: vec![3, 6, 16],
        max_read: 44,
        max_write: 16,
        holding: zeros(&[0..=0x4D, 0x51..=0x54]),
        write_rule: breaker_write,
        ..Device::default()
    };
    device
        .with(0x21, &[BREAKER_CLOSED | BREAKER_REMOTE, 2000, 10, 2000, 10])
        .with(0x2C, &[2000, 4])
        .with(0x32, &[4, 1])
        .with(0x3E, &[0x3000, 0x1908, 0x2612])
        .with(0x43, &[0b111])
        .with(0x4A, &[5, 0, 2, 1])
}

fn breaker_write(device: &mut Device, function: u8, address: u16, value: u16) -> Result<bool, u8> {
    let (state, options) = (device.holding[&0x21], device.holding[&0x43]);
    match address {
        ..0x22 => return Err(2),
        0x4E..=0x50 if function != 6 => return Err(1),
        0x4F => {
            device.memory = Some(value);
            device.set(0x43, &[options | 0x8000]);
        }
        // An order that differs from the selected one is acknowledged, and does nothing.
        0x4E => {
            if device.memory.take() == Some(value) && state & BREAKER_REMOTE != 0 {
                device.set(
                    0x21,
                    &[if value == 0x00FF {
                        state | BREAKER_CLOSED
                    } else {
                        state & !BREAKER_CLOSED
                    }],
                );
            }
            device.set(0x43, &[options & !0x8000]);
        }
        0x42 => {
            let erased = [(8, 0x11..=0x11), (9, 0x10..=0x10), (10, 0x12..=0x1F)]
                .into_iter()
                .filter(|(bit, _)| value >> bit & 1 == 0);
            device.holding.extend(zeros(&erased.map(|(_, run)| run).collect::<Vec<_>>()));
        }
        _ => {}
    }
    Ok(!(0x4E..=0x50).contains(&address))
}

/// In automatic mode.
pub fn compensator() -> Device {
    let device = Device {
        functions: vec![3, 6, 16],
        holding: zeros(&[1..=80]),
        write_rule: |device, _, address, _| match address {
            54..=80 => Ok(true),
            2 if device.holding[&59] == 3 => Ok(true),
            _ => Err(3),
        },
        ..Device::default()
    };
    device
        .with(39, &[1])
        .with(54, &[PASSWORD, 1, 4, 9600, 500, 1])
        .with(72, &[2500, 1800, 600, 650])
}
