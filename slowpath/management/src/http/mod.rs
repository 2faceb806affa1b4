//! HTTP on the local socket and on the API's address, with TLS.

mod console;
pub(crate) mod metrics;
pub(crate) mod openapi;
mod request;
mod turns;

use std::fs;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper_util::rt::{TokioIo, TokioTimer};
use sigrelay_config::Premises;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::Site;
use request::Door;

/// The limit for each of the two listeners: the local socket, and the API's address.
const MOST_CONNECTIONS: usize = 256;
/// For a handshake, and for a request's headers. An idle connection is closed after as long.
const PATIENCE: Duration = Duration::from_secs(10);

/// Only the gateway's own user may connect.
fn bind_socket(path: &Path) -> io::Result<UnixListener> {
    // A gateway that was killed leaves its socket behind.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    socket.listen(MOST_CONNECTIONS as i32)?;
    socket.set_nonblocking(true)?;
    Ok(std::os::fd::OwnedFd::from(socket).into())
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but AWS-LC would add minutes to each build"
)]
pub(crate) fn cryptography() -> Arc<tokio_rustls::rustls::crypto::CryptoProvider> {
    tokio_rustls::rustls::crypto::ring::default_provider().into()
}

fn acceptor([chain, key]: &[PathBuf; 2]) -> anyhow::Result<TlsAcceptor> {
    let certificates = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read `certificate`, {}", chain.display()))?;
    let key = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("cannot read `key`, {}", key.display()))?;
    let config = ServerConfig::builder_with_provider(cryptography())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates, key);
    Ok(Arc::new(config.context("`certificate` and `key` in [management] are not a pair in PEM")?)
        .into())
}

/// The socket's file, which is removed when this is dropped.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // A failure is harmless, since the next gateway removes the file too.
        let _ = fs::remove_file(&self.0);
    }
}

pub(crate) struct Listeners {
    local: Option<(UnixListener, SocketFile)>,
    network: Option<TcpListener>,
    tls: Option<TlsAcceptor>,
}

pub(crate) struct Server {
    pub(crate) address: Option<SocketAddr>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    _file: Option<SocketFile>,
}

async fn converse(
    door: Arc<Door>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Option<IpAddr>,
) {
    let service = hyper::service::service_fn(move |request| door.clone().answer(request, peer));
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(32 << 10);
    // A client that breaks off has nothing more to be told.
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}

/// Accepts the next connection that is within the limit. One over the limit is closed at once.
async fn admitted<S, F: Future<Output = io::Result<S>>>(
    room: &Arc<Semaphore>,
    accept: impl Fn() -> F,
) -> (S, OwnedSemaphorePermit) {
    loop {
        match (accept().await, room.clone().try_acquire_owned()) {
            (Ok(stream), Ok(place)) => return (stream, place),
            (Ok(_), Err(_)) => {}
            (Err(error), _) => {
                tracing::warn!("an operator's connection has failed: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn serve_local(listener: tokio::net::UnixListener, door: Arc<Door>) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    loop {
        let (((stream, _), place), door) =
            (admitted(&room, || listener.accept()).await, door.clone());
        tokio::spawn(async move {
            converse(door, stream, None).await;
            drop(place);
        });
    }
}

async fn serve_network(
    listener: tokio::net::TcpListener,
    tls: Option<TlsAcceptor>,
    door: Arc<Door>,
) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    loop {
        let (((stream, peer), place), door, tls) =
            (admitted(&room, || listener.accept()).await, door.clone(), tls.clone());
        let peer = peer.ip().to_canonical();
        let Some(own) = door.enter(peer) else { continue };
        // Drop a client that reads nothing for this long. If these options fail, that only takes
        // longer.
        let _ = (
            stream.set_nodelay(true),
            socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(6 * PATIENCE)),
        );
        tokio::spawn(async move {
            match tls {
                None => converse(door, stream, Some(peer)).await,
                Some(tls) => {
                    if let Ok(Ok(stream)) = tokio::time::timeout(PATIENCE, tls.accept(stream)).await
                    {
                        converse(door, stream, Some(peer)).await;
                    }
                }
            }
            drop((place, own));
        });
    }
}

impl Listeners {
    pub(crate) fn bind(premises: &Premises) -> anyhow::Result<Self> {
        let local = |path: &PathBuf| match bind_socket(path) {
            Ok(socket) => Ok((socket, SocketFile(path.clone()))),
            Err(cause) => Err(anyhow!(
                "cannot listen on {}: {cause}\n  help: check `socket` in [management], and that no other gateway has it",
                path.display()
            )),
        };
        let network = |address| {
            let listener = TcpListener::bind(address)
                .and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
            listener.map_err(|cause| {
                anyhow!(
                    "cannot listen on {address}: {cause}\n  help: check `listen` in [management]"
                )
            })
        };
        Ok(Self {
            tls: premises.tls.as_ref().map(acceptor).transpose()?,
            local: premises.socket.as_ref().map(local).transpose()?,
            network: premises.listen.map(network).transpose()?,
        })
    }

    /// Each listener has its own limits, so that a flood on the network leaves the local socket
    /// usable.
    pub(crate) fn serve(self, site: Arc<Site>) -> io::Result<Server> {
        let (address, (local, _file)) =
            (self.network.as_ref().map(TcpListener::local_addr).transpose()?, self.local.unzip());
        if local.is_none() && address.is_none() {
            return Ok(Server { address, running: None, _file });
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("command")
            .build()?;
        {
            let (_inside, door) = (runtime.enter(), || Arc::new(Door::new(site.clone())));
            if let Some(listener) = local {
                tokio::spawn(serve_local(tokio::net::UnixListener::from_std(listener)?, door()));
            }
            if let Some(listener) = self.network {
                tokio::spawn(serve_network(
                    tokio::net::TcpListener::from_std(listener)?,
                    self.tls,
                    door(),
                ));
            }
        }
        let (stop, stopped) = oneshot::channel();
        let run = move || {
            // The threads that run commands inherit this thread's priority and affinity.
            site.step_aside();
            // A server that is dropped, and not stopped, serves on.
            runtime.block_on(async {
                if stopped.await.is_err() {
                    std::future::pending().await
                }
            });
            runtime.shutdown_timeout(Duration::from_millis(500));
        };
        Ok(Server {
            address,
            running: Some((
                stop,
                std::thread::Builder::new().name("management".into()).spawn(run)?,
            )),
            _file,
        })
    }
}

impl Server {
    pub(crate) fn stop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            let _ = (stop.send(()), thread.join());
        }
    }
}
