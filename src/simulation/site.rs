//! The gateway's files: profiles, config and state.

use std::fs;

use fastrand::Rng;
use tempfile::TempDir;

use super::world::World;
use crate::config::Config;

pub struct Site(TempDir);

impl Site {
    pub fn new(world: &mut World) -> Self {
        // In memory, an fsync takes no real time.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let time = &mut world.time;
        for device in &world.devices {
            let largest_read = if time.dice.bool() { device.server.largest_read } else { 125 };
            let keys = format!("max_read = {largest_read}\ntry_gaps = {}", time.chance(0.2));
            let profile = device.model.profile(&keys);
            let (kind, server) = (world.lines[device.line].kind, &device.server);
            time.note(format_args!("{} on {kind:?}, {server:?}\n{profile}", device.name));
            fs::write(folder.path().join(format!("{}.toml", device.name)), profile).unwrap();
        }
        Self(folder)
    }

    /// Each is a little different. Unless it `is_complete`, it may lack devices or alarms.
    pub fn new_config(&self, world: &mut World, dice: &mut Rng, is_complete: bool) -> Config {
        let mut text = String::from("name = 'simulation'\n");
        for line in &world.lines {
            text += &format!("[[bus]]\nname = 'line-{}'\n{}", line.index, line.config_lines());
            for device in world.devices.iter().filter(|device| device.line == line.index) {
                let mut lacks = || !is_complete && dice.u8(..10) == 0;
                if device.unit > 1 && lacks() {
                    continue;
                }
                let (name, unit) = (&device.name, device.unit);
                text += &format!("[[bus.device]]\nname = '{name}'\nprofile = '{name}.toml'\n");
                if device.point("overload_alarm").is_some() && lacks() {
                    text += "exclude = ['overload_alarm']\n";
                }
                if !device.model.controls.is_empty() {
                    text += "writable = ['*']\n";
                }
                let interval = dice.choice([300, 1000, 1000, 1000, 2000]).unwrap();
                text += &format!("unit = {unit}\ninterval = '{interval}ms'\n");
            }
        }
        world.time.note(format_args!("config: {}", text.replace('\n', "; ")));
        let path = self.0.path().join("pollgate.toml");
        fs::write(&path, text).unwrap();
        Config::load(path).unwrap_or_else(|mistake| panic!("{mistake}"))
    }
}
