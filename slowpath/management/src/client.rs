//! The other end of the API, for `sigrelay ctl` and the conformance tester.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Request, Response, Uri};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::Failure;
use crate::commands::{self, table};

const SYSTEM_ROOTS: &str = "/etc/ssl/certs/ca-certificates.crt";
const CONNECTING: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Place {
    Socket(PathBuf),
    Network { host: String, port: u16, tls: Option<TlsConnector> },
}

impl Place {
    /// The host and the port in the API's URL, and whether it has TLS.
    pub fn parts(text: &str) -> anyhow::Result<(String, u16, bool)> {
        let uri = text
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let uri = uri.with_context(|| {
            format!("{text:?} is not an address such as https://stp.example:8905")
        })?;
        let (host, is_secure) = (
            uri.host().unwrap_or_default().trim_matches(['[', ']']),
            uri.scheme_str() == Some("https"),
        );
        ensure!(
            is_secure
                || host == "localhost"
                || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback()),
            "beyond loopback, the API needs https"
        );
        Ok((host.into(), uri.port_u16().unwrap_or(if is_secure { 443 } else { 80 }), is_secure))
    }

    /// `roots` has the certificates to trust, in the place of the system's.
    pub fn url(text: &str, roots: Option<&Path>) -> anyhow::Result<Self> {
        let (host, port, is_secure) = Self::parts(text)?;
        let connector = || {
            let (file, mut store) =
                (roots.unwrap_or(SYSTEM_ROOTS.as_ref()), RootCertStore::empty());
            store.add_parsable_certificates(
                CertificateDer::pem_file_iter(file)
                    .with_context(|| format!("cannot read {}", file.display()))?
                    .flatten(),
            );
            anyhow::Ok(
                Arc::new(
                    ClientConfig::builder_with_provider(crate::http::cryptography())
                        .with_safe_default_protocol_versions()?
                        .with_root_certificates(store)
                        .with_no_client_auth(),
                )
                .into(),
            )
        };
        Ok(Self::Network { host, port, tls: is_secure.then(connector).transpose()? })
    }
}

#[derive(Clone)]
pub struct Client {
    pub place: Place,
    pub token: Option<String>,
    /// Setting this abandons the wait for an answer.
    pub interrupted: Arc<AtomicBool>,
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Full<Bytes>>,
) -> anyhow::Result<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}

impl Client {
    pub fn new(place: Place) -> Self {
        Self { place, token: None, interrupted: Arc::default() }
    }

    fn request(&self, name: &str, arguments: &Value) -> anyhow::Result<Request<Full<Bytes>>> {
        let (command, mut rest) =
            (commands::named(name)?, arguments.as_object().cloned().unwrap_or_default());
        let mut part = |part: &str| match part
            .strip_prefix('{')
            .and_then(|key| rest.remove(key.trim_end_matches('}')))
        {
            Some(value) => utf8_percent_encode(&table::cell(&value), NON_ALPHANUMERIC).to_string(),
            None => part.replace(['{', '}'], ""),
        };
        let (mut target, mut body) = (
            Vec::from_iter(command.full_path().split('/').map(&mut part)).join("/"),
            String::new(),
        );
        rest.retain(|_, value| !value.is_null());
        if matches!(command.method, "GET" | "DELETE") {
            let text = |value: &Value| {
                if value.is_boolean() { value.to_string() } else { table::cell(value) }
            };
            target += &format!(
                "?{}",
                form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(rest.iter().map(|(key, value)| (key, text(value))))
                    .finish()
            );
        } else {
            body = Value::from(rest).to_string();
        }
        let request =
            Request::builder().method(command.method).uri(target).header("host", "localhost");
        Ok(self
            .token
            .iter()
            .fold(request, |request, token| {
                request.header("authorization", format!("Bearer {token}"))
            })
            .body(body.into())?)
    }

    async fn ask(&self, request: Request<Full<Bytes>>) -> anyhow::Result<Response<Incoming>> {
        let (host, port, tls) = match &self.place {
            Place::Network { host, port, tls } => (host, *port, tls),
            Place::Socket(path) => {
                let unreached = |cause| {
                    anyhow!(
                        "cannot reach a gateway at {}: {cause}\n  help: check that it runs, with this `socket` in [management]",
                        path.display()
                    )
                };
                return exchange(
                    tokio::net::UnixStream::connect(path).await.map_err(unreached)?,
                    request,
                )
                .await;
            }
        };
        let unreached =
            |cause: io::Error| anyhow!("cannot reach a gateway at {host} port {port}: {cause}");
        let stream =
            tokio::time::timeout(CONNECTING, tokio::net::TcpStream::connect((&**host, port))).await;
        let stream = stream.unwrap_or_else(|late| Err(late.into())).map_err(unreached)?;
        match tls {
            Some(tls) => {
                exchange(
                    tls.connect(ServerName::try_from(host.clone())?, stream)
                        .await
                        .map_err(unreached)?,
                    request,
                )
                .await
            }
            None => exchange(stream, request).await,
        }
    }

    async fn fetch(
        &self,
        request: Request<Full<Bytes>>,
        out: &mut dyn Write,
    ) -> anyhow::Result<()> {
        let (parts, mut body) = self.ask(request).await?.into_parts();
        if !parts.status.is_success() {
            let answer: Value =
                serde_json::from_slice(&body.collect().await?.to_bytes()).unwrap_or_default();
            let text = answer["error"].as_str().map_or(parts.status.to_string(), table::printable);
            return Err(Failure { status: parts.status.as_u16(), text }.into());
        }
        while let Some(frame) = body.frame().await {
            out.write_all(
                &frame.context("the answer is cut short")?.into_data().unwrap_or_default(),
            )?;
            out.flush()?;
        }
        Ok(())
    }

    /// Gives a command, and writes its answer as it comes. A refusal is a [`Failure`].
    pub fn download(
        &self,
        name: &str,
        arguments: &Value,
        out: &mut dyn Write,
    ) -> anyhow::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut fetch = std::pin::pin!(self.fetch(self.request(name, arguments)?, out));
        runtime.block_on(async {
            loop {
                if let Ok(result) =
                    tokio::time::timeout(Duration::from_millis(50), &mut fetch).await
                {
                    return result;
                } else if self.interrupted.load(Relaxed) {
                    return Err(io::Error::new(
                        io::ErrorKind::Interrupted,
                        "interrupted; the gateway may still carry the command out",
                    )
                    .into());
                }
            }
        })
    }

    /// Gives a command whose answer is JSON.
    pub fn call(&self, name: &str, arguments: &Value) -> anyhow::Result<Value> {
        let mut answer = Vec::new();
        self.download(name, arguments, &mut answer)?;
        Ok(serde_json::from_slice(&answer)?)
    }

    pub fn log_in(&mut self, user: &str, password: &str) -> anyhow::Result<()> {
        self.token = self.call("login", &json!({ "user": user, "password": password }))?["token"]
            .as_str()
            .map(Into::into);
        Ok(())
    }
}
