//! From a request to a command, within the limits of size and rate; and from its answer to a response.

use std::convert::Infallible;
use std::io::{self, Cursor, Read};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use hashbrown::HashMap;
use http_body_util::{BodyExt, Either, Full, LengthLimitError, Limited};
use hyper::body::{Body, Bytes, Frame, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Request, Response, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};
use sigrelay_time::RateLimit;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::console;
use super::turns::{Turn, Turns};
use crate::commands::{self, Answer, Command, Download, table};
use crate::{Failure, Site, lock};

/// The longest body: for one that may hold a configuration or a table, and for any other.
const LONGEST: [usize; 2] = [64 << 20, 64 << 10];
const BODY_TIME: Duration = Duration::from_secs(60);
/// The most JSON values in a body. Once parsed, each takes many times the size of its text.
const MOST_VALUES: usize = 10_000;
const MOST_ADDRESSES: usize = 4096;
const CONNECTIONS_EACH: usize = 64;

/// What a download has ready.
pub(super) struct Chunks(mpsc::Receiver<io::Result<Bytes>>);

impl Body for Chunks {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_recv(context).map(|chunk| chunk.map(|chunk| chunk.map(Frame::data)))
    }
}

type Reply = Response<Either<Full<Bytes>, Chunks>>;

struct Visitor {
    connections: Arc<Semaphore>,
    requests: RateLimit,
    logins: RateLimit,
}

/// One listener, with its limits.
pub(super) struct Door {
    site: Arc<Site>,
    turns: Turns,
    visitors: Mutex<HashMap<IpAddr, Visitor>>,
}

fn response(status: StatusCode, media: &'static str, body: Either<Full<Bytes>, Chunks>) -> Reply {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
    let mut headers = vec![
        (header::CONTENT_TYPE, media),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CONTENT_SECURITY_POLICY, policy),
    ];
    match status {
        StatusCode::UNAUTHORIZED => headers.push((header::WWW_AUTHENTICATE, "Bearer")),
        StatusCode::TOO_MANY_REQUESTS => headers.push((header::RETRY_AFTER, "1")),
        _ => {}
    }
    response
        .headers_mut()
        .extend(headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn json_response(status: StatusCode, value: &Value) -> Reply {
    response(status, "application/json", Either::Left(format!("{value}\n").into()))
}

/// A client that goes away ends the download.
fn stream(Download(media, mut source): Download, turns: [Turn; 2]) -> Reply {
    let (sender, chunks) = mpsc::channel(4);
    tokio::task::spawn_blocking(move || {
        let (mut buffer, _turns) = (vec![0; 64 << 10], turns);
        while !sender.is_closed() {
            let chunk = match source.read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.map(|length| Bytes::copy_from_slice(&buffer[..length])),
            };
            let has_failed = chunk.is_err();
            if sender.blocking_send(chunk).is_err() || has_failed {
                return;
            }
        }
    });
    response(StatusCode::OK, media, Either::Right(Chunks(chunks)))
}

/// The command that a request is for, and the arguments in its path.
fn route(parts: &Parts) -> Result<(&'static Command, Map<String, Value>), Failure> {
    let given = Vec::from_iter(parts.uri.path().split('/'));
    let fits = |command: &'static Command| {
        let (path, mut arguments) = (command.full_path(), Map::new());
        (path.split('/').count() == given.len()).then_some(())?;
        for (own, given) in path.split('/').zip(&given) {
            match own.strip_prefix('{').map(|key| key.trim_end_matches('}')) {
                Some(key) => {
                    _ = arguments.insert(
                        key.into(),
                        command.value_of(key, &percent_decode_str(given).decode_utf8_lossy()),
                    )
                }
                None => (own == *given).then_some(())?,
            }
        }
        Some((command, arguments))
    };
    let found = Vec::from_iter(commands::ALL.iter().filter_map(fits));
    let methods = Vec::from_iter(found.iter().map(|(command, _)| command.method)).join(", ");
    match found.into_iter().find(|(command, _)| command.method == parts.method) {
        Some(found) => Ok(found),
        None if methods.is_empty() => Err(Failure::unknown(
            "there is nothing at this path\n  help: /api/v1/openapi.json lists the routes",
        )),
        None => Err(Failure::wrong_method(format!("this path takes {methods}"))),
    }
}

/// Reads the body. A large one is returned with the permit that it needed.
async fn body(
    command: &Command,
    incoming: Incoming,
    turns: &Turns,
) -> Result<(Bytes, Turn), Failure> {
    let longest = LONGEST[usize::from(!command.has_argument("text"))];
    let too_large =
        || Failure::too_large(format!("this request has at most {} KiB", longest >> 10));
    if incoming.size_hint().lower() > longest as u64 {
        return Err(too_large());
    }
    let is_large = longest == LONGEST[0]
        && incoming.size_hint().upper().is_none_or(|length| length > LONGEST[1] as u64);
    let (turn, patience) =
        if is_large { (turns.of_large_body()?, BODY_TIME) } else { (None, super::PATIENCE) };
    match tokio::time::timeout(patience, Limited::new(incoming, longest).collect()).await {
        Ok(Ok(whole)) => Ok((whole.to_bytes(), turn)),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        _ => Err(Failure::too_slow("the request has not come whole")),
    }
}

/// An upper bound on the number of values nested in a JSON text, found without parsing it.
fn count_values(json: &[u8]) -> usize {
    let (mut octets, mut is_text, mut count) = (json.iter(), false, 0);
    while let Some(octet) = octets.next() {
        match octet {
            b'"' => is_text = !is_text,
            b'\\' => _ = octets.next(),
            b'[' | b'{' | b',' if !is_text => count += 1,
            _ => {}
        }
    }
    count
}

/// Collects the arguments from the body, the query and the path. Also returns whether CSV is
/// wanted.
fn arguments(
    command: &Command,
    parts: &Parts,
    body: Bytes,
    of_path: Map<String, Value>,
) -> Result<(Value, bool), Failure> {
    if count_values(&body) > MOST_VALUES {
        return Err(Failure::too_large(format!("a request has at most {MOST_VALUES} values")));
    }
    // The parser's error is not passed on, since it would quote the body.
    let mut all = if body.is_empty() {
        Ok(Map::new())
    } else {
        serde_json::from_slice::<Map<String, Value>>(&body)
    }
    .map_err(|error| {
        Failure::invalid(format!(
            "the body is not a JSON object, at line {} and column {}",
            error.line(),
            error.column()
        ))
    })?;
    for (key, text) in form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()) {
        if crate::access::log::is_secret(&key) {
            return Err(Failure::invalid("a secret belongs in the body, and not in the address"));
        }
        all.insert(key.clone().into(), command.value_of(&key, &text));
    }
    all.extend(of_path);
    match all.remove("format").as_ref().map(Value::as_str) {
        None | Some(Some("json")) => Ok((all.into(), false)),
        Some(Some("csv")) if !command.columns.is_empty() => Ok((all.into(), true)),
        _ => Err(Failure::invalid("`format` is json, or for a list csv")),
    }
}

/// Refuses DNS rebinding, by which a page of another site could reach a gateway on the browser's
/// own loopback.
fn check_host(parts: &Parts) -> Result<(), Failure> {
    let host = parts
        .headers
        .get(header::HOST)
        .and_then(|host| hyper::http::uri::Authority::try_from(host.as_bytes()).ok());
    let is_plain = |host: &str| {
        host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    host.is_none_or(|host| is_plain(host.host())).then_some(()).ok_or_else(|| {
        Failure::forbidden("without TLS, the gateway is reached by its address or as localhost")
    })
}

async fn aside<R: Send + 'static>(
    work: impl FnOnce() -> Result<R, Failure> + Send + 'static,
) -> Result<R, Failure> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|_| Err(Failure::unavailable("the gateway is stopping")))
}

impl Door {
    pub(super) fn new(site: Arc<Site>) -> Self {
        Self { site, turns: Turns::new(), visitors: Mutex::default() }
    }

    /// A permit for one more connection from this address, if it is within its limit.
    pub(super) fn enter(&self, peer: IpAddr) -> Option<OwnedSemaphorePermit> {
        let mut visitors = lock(&self.visitors);
        if visitors.len() >= MOST_ADDRESSES {
            visitors
                .retain(|_, visitor| visitor.connections.available_permits() < CONNECTIONS_EACH);
        }
        let new = || Visitor {
            connections: Semaphore::new(CONNECTIONS_EACH).into(),
            requests: RateLimit::new(200, 1000),
            logins: RateLimit::new(2, 30),
        };
        visitors.entry(peer).or_insert_with(new).connections.clone().try_acquire_owned().ok()
    }

    fn check_rate(&self, peer: Option<IpAddr>, is_login: bool) -> Result<(), Failure> {
        let (now, mut visitors) = (self.site.operator.clock.now(), lock(&self.visitors));
        let allows = peer.and_then(|peer| visitors.get_mut(&peer)).is_none_or(|own| {
            if is_login { own.logins.allows(now) } else { own.requests.allows(now) }
        });
        allows
            .then_some(())
            .ok_or_else(|| Failure::busy("an address may make 200 requests a second, and 2 logins"))
    }

    async fn try_answer(
        &self,
        request: Request<Incoming>,
        peer: Option<IpAddr>,
    ) -> Result<Reply, Failure> {
        let (parts, incoming) = request.into_parts();
        // The health check has no rate limit, or a flood from the supervisor's own address would
        // look like a failure.
        let is_health = commands::named("health")?.path == parts.uri.path();
        if !is_health {
            self.check_rate(peer, false)?;
        }
        if peer.is_some() && self.site.premises.tls.is_none() {
            check_host(&parts)?;
        }
        if let Some((media, contents)) =
            console::asset(parts.uri.path()).filter(|_| parts.method == "GET")
        {
            return Ok(response(StatusCode::OK, media, Either::Left(contents.into())));
        }
        let (command, of_path) = route(&parts)?;
        let is_open = command.class == commands::class::OPEN;
        if command.name == "login" {
            self.check_rate(peer, true)?;
        }
        let text = |name: &str| parts.headers.get(name).and_then(|value| value.to_str().ok());
        let secret = text("authorization")
            .filter(|_| !is_open)
            .map(|value| value.split_once(' ').map_or("", |(_, secret)| secret.trim()).to_owned());
        let (site, is_by_hand) = (self.site.clone(), text("sigrelay-background").is_none());
        // No body is read for one who may not give the command.
        let caller = aside(move || {
            site.identify(secret.as_deref(), peer, is_by_hand)
                .and_then(|caller| command.admit(&site, &caller).map(|()| caller))
        })
        .await?;
        // A body that stalls holds only one of its own user's permits.
        let own = if is_open { None } else { self.turns.of_user(&caller)? };
        let ((body, large), site) =
            (body(command, incoming, &self.turns).await?, self.site.clone());
        let shared = match is_open {
            _ if is_health => None,
            true => self.turns.of_login()?,
            false => self.turns.of_command()?,
        };
        let run = move || {
            let (turn, _large) = ([own, shared], large);
            let (arguments, is_csv) = arguments(command, &parts, body, of_path)?;
            Ok(match command.run(&site, &caller, arguments)? {
                Answer::Json(value) if is_csv => stream(
                    Download(
                        "text/csv; charset=utf-8",
                        Box::new(Cursor::new(table::csv(&command.columns, &value))),
                    ),
                    turn,
                ),
                Answer::Json(value) => json_response(StatusCode::OK, &value),
                Answer::Download(download) => stream(download, turn),
            })
        };
        aside(run).await
    }

    pub(super) async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: Option<IpAddr>,
    ) -> Result<Reply, Infallible> {
        let refuse = |Failure { status, text }| {
            json_response(
                StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_REQUEST),
                &json!({ "error": text }),
            )
        };
        Ok(self.try_answer(request, peer).await.unwrap_or_else(refuse))
    }
}
