//! Root, here of a user namespace, in folders that others can write.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::{Output, Site};
use crate::{event_site, scripted};

fn as_root(site: &Site, args: &[&str]) -> Output {
    let unshare = ["unshare", "--map-root-user"];
    Output::of(&mut scripted(&unshare, r#"exec "$@""#, &site.command(args)))
}

fn shared_folder(site: &Site, name: &str) {
    fs::create_dir(site.path(name)).unwrap();
    fs::set_permissions(site.path(name), Permissions::from_mode(0o777)).unwrap();
}

#[test]
#[ignore = "needs unshare: run tests/run.sh"]
fn root_follows_no_link_in_the_state_folder() {
    let names = ["pollgate.db", "pollgate.db-journal", "control.sock", "mqtt-queue", "sub/file"];
    for name in names {
        let (wire, site) = event_site("");
        shared_folder(&site, "state");
        shared_folder(&site, "state/sub");
        symlink(site.path("target"), site.path("state").join(name)).unwrap();
        for args in [&["command", "feeder", "set_clock", "--yes"][..], &["run", "--once"]] {
            as_root(&site, args).expect(1, &[name, "root does not follow it"]);
        }
        if name == "pollgate.db" {
            as_root(&site, &["events"]).expect(1, &["root does not follow it"]);
        }
        assert!(!site.path("target").exists());
        assert!(wire.device(1, |meter| meter.requests.is_empty()));
    }
}

#[test]
#[ignore = "needs unshare: run tests/run.sh"]
fn root_follows_no_link_at_the_json_lines_file_and_still_writes_to_the_device() {
    // The second is root's own link to the first.
    for path in ["log/records", "records"] {
        let (_wire, site) = event_site(&format!("[output.jsonl]\npath = '{path}'\n"));
        shared_folder(&site, "state");
        shared_folder(&site, "log");
        site.write("target", "untouched");
        symlink(site.path("target"), site.path("log/records")).unwrap();
        symlink("log/records", site.path("records")).unwrap();
        as_root(&site, &["command", "feeder", "set_clock", "--yes"])
            .expect(0, &["confirmed", "root does not follow it"]);
        assert_eq!(fs::read_to_string(site.path("target")).unwrap(), "untouched");
    }
}
