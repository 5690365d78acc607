//! The control socket in the state folder.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use nix::fcntl::AT_FDCWD;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use nix::unistd::{Uid, User};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::caller::{Caller, Stopwatch};
use super::controller::Controller;
use super::messages::{Answer, Call, Trouble};
use crate::store::links;

const FILE_NAME: &str = "control.sock";
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 1 << 16;
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
/// Lets a client tell a long command from a daemon that stands still.
pub(crate) const SIGN_OF_LIFE_INTERVAL: Duration = Duration::from_secs(1);

/// Serves until dropped.
pub(crate) struct Listener {
    path: PathBuf,
    task: JoinHandle<()>,
}

impl Listener {
    /// The caller holds the folder's lock, so a socket that is there is a dead daemon's.
    pub fn bind(folder: &Path, controller: Controller) -> io::Result<Self> {
        // It gets its name only once it is closed to others.
        let (unready, path) = (folder.join(".control.new"), folder.join(FILE_NAME));
        let _ = fs::remove_file(&unready);
        let listener = UnixListener::bind(short_path(&unready)?.0)?;
        let follow = match links::is_exposed(&unready) {
            true => FchmodatFlags::NoFollowSymlink,
            false => FchmodatFlags::FollowSymlink,
        };
        fchmodat(AT_FDCWD, &unready, Mode::from_bits_truncate(0o660), follow)?;
        fs::rename(&unready, &path)?;
        Ok(Self { path, task: tokio::spawn(accept(listener, controller)) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
        let _ = fs::remove_file(&self.path);
    }
}

/// A socket's path may have 107 bytes, so a longer one is reached through its open folder.
fn short_path(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > 100 => {
            let folder = File::open(folder)?;
            Ok((
                Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name),
                Some(folder),
            ))
        }
        _ => Ok((path.into(), None)),
    }
}

pub(crate) async fn connect(folder: &Path) -> io::Result<UnixStream> {
    links::check(&folder.join(FILE_NAME))?;
    let (path, _open_folder) = short_path(&folder.join(FILE_NAME))?;
    UnixStream::connect(path).await
}

pub(crate) fn user_name(uid: Uid) -> String {
    User::from_uid(uid).ok().flatten().map_or_else(|| format!("uid {uid}"), |user| user.name)
}

async fn accept(listener: UnixListener, controller: Controller) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            sleep(Duration::from_millis(200)).await;
            continue;
        };
        let controller = controller.clone();
        tokio::spawn(async move {
            let _ = serve(stream, &controller).await;
            drop(place);
        });
    }
}

async fn serve(mut stream: UnixStream, controller: &Controller) -> io::Result<()> {
    let mut line = Vec::new();
    timeout(
        CLIENT_PATIENCE,
        BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line),
    )
    .await??;
    if line.is_empty() {
        return Ok(());
    }
    let answer: Answer = match serde_json::from_slice(&line) {
        Ok(call) => answer(call, &stream, controller).await?,
        Err(_) => Err(Trouble::Failed(
            "the daemon does not know this request; is it of another version?".into(),
        )),
    };
    let mut bytes = serde_json::to_vec(&answer)?;
    bytes.push(b'\n');
    timeout(CLIENT_PATIENCE, stream.write_all(&bytes)).await?
}

async fn answer(call: Call, stream: &UnixStream, controller: &Controller) -> io::Result<Answer> {
    let waiting = match &call {
        Call::Change(order) => order.given_at.map_or_else(Stopwatch::start, Stopwatch::since),
        _ => Stopwatch::start(),
    };
    // The kernel says who is calling; the caller is not asked.
    let uid = Uid::from_raw(stream.peer_cred()?.uid());
    let socket = Arc::new(stream.as_fd().try_clone_to_owned()?);
    // Held weakly, so that no leftover of the order keeps the connection open.
    let watched = Arc::downgrade(&socket);
    let caller = Caller {
        user: spawn_blocking(move || user_name(uid)).await?,
        waiting,
        is_present: Arc::new(move || watched.upgrade().is_some_and(|socket| !has_hung_up(&socket))),
    };
    let mut answer = pin!(controller.answer(call, caller));
    loop {
        match timeout(SIGN_OF_LIFE_INTERVAL, &mut answer).await {
            Ok(answer) => return Ok(answer),
            Err(_) => drop(stream.try_write(b" ")),
        }
    }
}

/// A client that has only closed its sending half still waits, and has not hung up.
fn has_hung_up(socket: &OwnedFd) -> bool {
    // A hang-up or an error is reported without being asked for.
    let mut watched = [PollFd::new(socket.as_fd(), PollFlags::empty())];
    poll(&mut watched, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
}
