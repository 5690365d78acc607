//! A folder with a config in it, and commands run against that.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{Daemon, Records};

pub fn pollgate() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pollgate"));
    command.stdin(Stdio::null()).env_remove("NOTIFY_SOCKET").env_remove("JOURNAL_STREAM");
    command
}

pub struct Site {
    folder: tempfile::TempDir,
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code().unwrap(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// Asserts the exit status, and that each part is somewhere in the output.
    #[track_caller]
    pub fn expect(self, code: i32, parts: &[&str]) -> Self {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert_eq!(self.code, code, "{all}");
        parts.iter().for_each(|part| assert!(all.contains(part), "no `{part}` in:\n{all}"));
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    pub fn records(&self) -> Records {
        Records::parse(self.stdout.lines())
    }
}

impl Site {
    /// `config` may begin with top-level keys. Records go to standard output unless it says otherwise.
    pub fn new(config: &str) -> Self {
        let site = Self { folder: tempfile::tempdir().unwrap() };
        site.set_config(config);
        site
    }

    pub fn set_config(&self, config: &str) {
        let output =
            if config.contains("[output.jsonl]") { "" } else { "\n[output.jsonl]\npath = \"-\"\n" };
        self.write("pollgate.toml", &format!("state_dir = \"state\"\n{config}{output}"));
    }

    /// Adds a file, such as a profile, beside the config.
    pub fn with(self, name: &str, text: &str) -> Self {
        self.write(name, text);
        self
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `pollgate SUBCOMMAND -c CONFIG REST...`
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = pollgate();
        command.arg(args[0]).arg("-c").arg(self.path("pollgate.toml")).args(&args[1..]);
        command
    }

    /// The same, but not as root, who may open anything.
    pub fn unprivileged(&self, args: &[&str]) -> Command {
        use std::os::unix::{fs::PermissionsExt, process::CommandExt};
        let usual = self.command(args);
        if !nix::unistd::geteuid().is_root() {
            return usual;
        }
        // Another user may not reach the build folder.
        Output::of(Command::new("cp").arg(usual.get_program()).arg(self.path(""))).expect(0, &[]);
        fs::set_permissions(self.path(""), PermissionsExt::from_mode(0o755)).unwrap();
        let mut command = Command::new(self.path("pollgate"));
        command.args(usual.get_args()).uid(65534).gid(65534);
        command
    }

    /// Runs a command line that is split at its spaces.
    pub fn run(&self, line: &str) -> Output {
        Output::of(&mut self.command(&line.split(' ').collect::<Vec<_>>()))
    }

    /// The records of `run --once`, which must succeed.
    #[track_caller]
    pub fn once(&self) -> Records {
        self.run("run --once").expect(0, &[]).records()
    }

    pub fn start(&self) -> Daemon {
        Daemon::spawn(&mut self.command(&["run"]))
    }
}
