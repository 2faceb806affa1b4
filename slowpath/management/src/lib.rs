//! The operator's way into a running node: a local socket that takes one order on each connection,
//! as a line of JSON, and answers with another.
//!
//! It runs on threads of its own, and a client that stalls delays no signalling.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sigrelay_firewall::Question;
use sigrelay_node::Operator;
use socket2::{Domain, SockAddr, Socket, Type};

const LONGEST_ORDER: u64 = 4096;
const PATIENCE: Duration = Duration::from_secs(5);
const MOST_CLIENTS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "cannot listen on {0}: {1}\n  help: check `socket` in [management], and that no other gateway has it"
    )]
    Listen(PathBuf, io::Error),
    #[error(
        "cannot reach a gateway at {0}: {1}\n  help: check that it runs, with this `socket` in [management]"
    )]
    Reach(PathBuf, io::Error),
}

/// The socket's file is removed when this is dropped.
pub struct Listener {
    path: PathBuf,
    socket: UnixListener,
}

impl Listener {
    /// Only the gateway's own user may connect.
    pub fn bind(path: &Path) -> Result<Self, Error> {
        let bind = || {
            // A gateway that was killed leaves its socket behind.
            let is_socket =
                fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
            if is_socket
                && UnixStream::connect(path)
                    .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
            {
                fs::remove_file(path)?;
            }
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.bind(&SockAddr::unix(path)?)?;
            fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
            socket.listen(MOST_CLIENTS as i32)?;
            Ok(Self { path: path.to_owned(), socket: std::os::fd::OwnedFd::from(socket).into() })
        };
        bind().map_err(|cause| Error::Listen(path.to_owned(), cause))
    }

    /// Takes orders until the process ends.
    pub fn serve(&self, operator: Operator) -> io::Result<()> {
        let (socket, operator) = (self.socket.try_clone()?, Arc::new(operator));
        let accept = move || {
            for client in socket.incoming() {
                let (operator, crowded) =
                    (operator.clone(), Arc::strong_count(&operator) > MOST_CLIENTS);
                let served = client.and_then(|client| match crowded {
                    true => send::<()>(&client, &Err("too many orders are under way".into())),
                    false => std::thread::Builder::new()
                        .spawn(move || answer(&client, &operator))
                        .map(drop),
                });
                if let Err(error) = served {
                    tracing::warn!("an operator's connection has failed: {error}");
                    std::thread::sleep(Duration::from_millis(100));
                }
            }
        };
        std::thread::Builder::new().name("management".into()).spawn(accept).map(drop)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // The next gateway would remove it too.
        let _ = fs::remove_file(&self.path);
    }
}

fn send<T: Serialize>(mut client: &UnixStream, answer: &Result<T, String>) -> io::Result<()> {
    client.set_write_timeout(Some(PATIENCE))?;
    client.write_all((serde_json::to_string(answer)? + "\n").as_bytes())
}

fn answer(client: &UnixStream, operator: &Operator) -> io::Result<()> {
    client.set_read_timeout(Some(PATIENCE))?;
    let mut line = Vec::new();
    BufReader::new(client.take(LONGEST_ORDER)).read_until(b'\n', &mut line)?;
    if let Ok(question) = serde_json::from_slice::<Question>(&line) {
        return send(client, &operator.ask(&question));
    }
    if let Ok(order) = serde_json::from_slice(&line) {
        return send(client, &operator.port(&order));
    }
    let order = serde_json::from_slice(&line).map_err(|why| format!("this is not an order: {why}"));
    send(client, &order.and_then(|order| operator.operate(order)))
}

/// Gives the gateway at `path` an order or a question, and waits for its answer.
pub fn ask<T: DeserializeOwned>(
    path: &Path,
    order: &impl Serialize,
) -> Result<Result<T, String>, Error> {
    let ask = || {
        let mut socket = UnixStream::connect(path)?;
        socket.write_all((serde_json::to_string(order)? + "\n").as_bytes())?;
        let mut line = String::new();
        BufReader::new(socket).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    };
    ask().map_err(|cause| Error::Reach(path.to_owned(), cause))
}
