//! What an operator needs to know of each link's transport: the state of its paths, and its last error.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_sctp::{Ending, MAX_PATHS, PathState, PathStatus};
use sigrelay_tables::{Link, LinkId, Topology};
use sigrelay_time::{RateLimit, Time};

/// The path to one configured address of a link's peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PathRow {
    pub link: String,
    /// The source of its packets, while the peer offers the path.
    pub local: Option<IpAddr>,
    pub remote: IpAddr,
    /// `up`, `unconfirmed`, `black-hole`, `failed` or `not-offered`; `down` with no association.
    pub state: String,
    /// The largest IP packet that is sent on it.
    pub mtu: Option<u16>,
}

/// An attempt to connect from an address or a port that no link has.
#[derive(Clone, Copy, Debug)]
pub struct Stranger {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub over_tcp: bool,
    /// A link whose remote address its INIT has listed.
    pub listed: Option<LinkId>,
}

#[derive(Default)]
struct Transport {
    /// `None` while there is no association.
    paths: Option<[PathStatus; MAX_PATHS]>,
    up_since: Time,
    error: Option<(Time, String)>,
    /// The last stranger since the link was up that may have been its peer.
    stranger: Option<(Time, String)>,
    /// Whether the error stands for the next ending too, which would say less.
    explains_ending: bool,
    /// The link that has the association with this one's peer.
    holder: Option<LinkId>,
    /// Whether the link is being taken out of the node.
    is_closing: bool,
}

pub(crate) struct Transports {
    links: Vec<Transport>,
    last_stranger: Option<IpAddr>,
    stranger_lines: RateLimit,
    /// What has happened since it was last asked for.
    news: Vec<(LinkId, String)>,
}

fn state_name(state: PathState) -> &'static str {
    match state {
        PathState::NotOffered => "not-offered",
        PathState::Unconfirmed => "unconfirmed",
        PathState::Up => "up",
        PathState::BlackHole => "black-hole",
        PathState::Failed => "failed",
    }
}

/// The local and the remote end, as a stranger is compared with them.
fn has_ends(link: &Link, stranger: &Stranger) -> Option<(bool, bool)> {
    let (local, remote) = (stranger.local, stranger.remote);
    match (link.tcp, &link.sctp) {
        (Some(tcp), _) => (stranger.over_tcp && tcp.local == local)
            .then(|| (tcp.remote.ip() == remote.ip(), tcp.remote.port() == remote.port())),
        (None, sctp) => (!stranger.over_tcp
            && sctp.local_port == local.port()
            && sctp.local.contains(&local.ip()))
        .then(|| (sctp.remote.contains(&remote.ip()), sctp.remote_port == Some(remote.port()))),
    }
}

impl Transports {
    pub(crate) fn new(topology: &Topology) -> Self {
        let mut new = Self {
            links: Vec::new(),
            last_stranger: None,
            stranger_lines: RateLimit::new(1, 10),
            news: Vec::new(),
        };
        new.adopt(topology);
        new
    }

    pub(crate) fn adopt(&mut self, topology: &Topology) {
        self.links.resize_with(topology.links.len(), Transport::default);
    }

    /// Returns whether the link was not closing before.
    pub(crate) fn close(&mut self, id: LinkId) -> bool {
        !std::mem::replace(&mut self.links[id.index()].is_closing, true)
    }

    pub(crate) fn is_closing(&self, id: LinkId) -> bool {
        self.links[id.index()].is_closing
    }

    /// Returns whether it differs from the last.
    pub(crate) fn note_error(&mut self, now: Time, id: LinkId, error: impl Display) -> bool {
        let (last, text) = (&mut self.links[id.index()].error, error.to_string());
        let is_new = last.as_ref().is_none_or(|(_, old)| *old != text);
        self.news.push((id, text.clone()));
        *last = Some((now, text));
        is_new
    }

    /// Notes why we are about to end an association.
    pub(crate) fn note_cause(&mut self, now: Time, id: LinkId, cause: impl Display) {
        self.note_error(now, id, cause);
        self.links[id.index()].explains_ending = true;
    }

    pub(crate) fn take_news(&mut self) -> Vec<(LinkId, String)> {
        std::mem::take(&mut self.news)
    }

    pub(crate) fn up_since(&self, id: LinkId) -> Option<Time> {
        self.is_connected(id).then_some(self.links[id.index()].up_since)
    }

    pub(crate) fn on_up(&mut self, now: Time, id: LinkId) {
        let own = &mut self.links[id.index()];
        own.up_since = now;
        (own.stranger, own.holder, own.explains_ending) = (None, None, false);
        own.paths =
            Some([PathStatus { state: PathState::Unconfirmed, ..PathStatus::default() }; _]);
    }

    pub(crate) fn on_down(&mut self, now: Time, id: LinkId, link: &Link, ending: Ending) {
        let (name, cause) = (&link.name, self.end(now, id, link, ending));
        match ending {
            Ending::Shutdown => tracing::info!("link {name}: association down: {cause}"),
            Ending::Stalled => tracing::error!("link {name}: ALARM: association aborted: {cause}"),
            _ => tracing::warn!("link {name}: association down: {cause}"),
        }
    }

    /// Returns the cause, in words.
    fn end(&mut self, now: Time, id: LinkId, link: &Link, ending: Ending) -> String {
        let own = &mut self.links[id.index()];
        own.paths = None;
        match (std::mem::take(&mut own.explains_ending), &own.error, ending) {
            (true, Some((_, cause)), _) => return cause.clone(),
            // The association of a TCP link is inside this process.
            (.., Ending::AbortedByPeer(_) | Ending::Restarted) if link.tcp.is_some() => {
                return "its TCP connection has ended".into();
            }
            _ => self.note_error(now, id, ending),
        };
        ending.to_string()
    }

    pub(crate) fn on_failed_attempt(&mut self, now: Time, id: LinkId, link: &Link, ending: Ending) {
        // While another link has the peer, the peer's answers are ignored.
        let holder = self.links[id.index()].holder;
        if holder.is_none_or(|holder| self.links[holder.index()].paths.is_none())
            && self.note_error(now, id, format_args!("cannot connect: {ending}"))
        {
            tracing::warn!("link {}: cannot connect: {ending}; still trying", link.name);
        }
    }

    pub(crate) fn on_paths(&mut self, id: LinkId, link: &Link, paths: [PathStatus; MAX_PATHS]) {
        let Some(known) = &mut self.links[id.index()].paths else { return };
        let (name, before) = (&link.name, std::mem::replace(known, paths));
        for ((remote, old), new) in link.sctp.remote.iter().zip(before).zip(paths) {
            let mtu = new.mtu;
            if old.state != new.state {
                self.news.push((id, format!("the path to {remote} is {}", state_name(new.state))));
            }
            match (old.state, new.state) {
                (old, new) if old == new => {}
                (_, PathState::Failed) => {
                    tracing::warn!("link {name}: the path to {remote} has failed")
                }
                (PathState::Failed, _) => {
                    tracing::info!("link {name}: the path to {remote} is back")
                }
                (_, PathState::NotOffered) => {
                    tracing::warn!(
                        "link {name}: the peer does not offer {remote}, so that path is not used"
                    );
                }
                (_, PathState::BlackHole) => tracing::warn!(
                    "link {name}: the path to {remote} drops packets above about {mtu} octets, with no ICMP error"
                ),
                _ => {}
            }
            if let Some(local) = link.sctp.local.get(usize::from(new.local))
                && old.mtu != 0
                && old.local != new.local
                && new.state != PathState::Failed
            {
                tracing::warn!(
                    "link {name}: after a timeout, packets to {remote} now leave from {local}"
                );
            }
            if old.mtu != 0 && old.mtu != mtu {
                tracing::info!("link {name}: the MTU of the path to {remote} is now {mtu}");
            }
        }
    }

    pub(crate) fn on_same_peer(
        &mut self,
        now: Time,
        topology: &Topology,
        holder: LinkId,
        spare: LinkId,
    ) {
        let own = &mut self.links[spare.index()];
        // If the peer has restarted on the other link, this one's association is dead already.
        own.explains_ending |= own.paths.is_some();
        let is_new = own.holder.replace(holder) != Some(holder);
        let [one, other] = [holder, spare].map(|id| &topology[id].name);
        let addresses = [holder, spare].into_iter().flat_map(|id| &topology[id].sctp.remote);
        let text = format!(
            "links {one} and {other} are one multihomed peer, which can have only one association \
             on these ports: put {} in the `remote` of one link, and remove the other link",
            Vec::from_iter(addresses.map(IpAddr::to_string)).join(" and ")
        );
        if is_new {
            tracing::warn!("{text}");
        }
        [holder, spare].into_iter().for_each(|id| _ = self.note_error(now, id, &text));
    }

    /// Tells the links that are down, and that the stranger most resembles.
    pub(crate) fn on_stranger(&mut self, now: Time, topology: &Topology, stranger: &Stranger) {
        let Stranger { local, remote, listed, .. } = *stranger;
        let waiting = topology.each_link().filter(|(id, _)| self.links[id.index()].paths.is_none());
        let likeness = |(id, link): (LinkId, &Link)| {
            has_ends(link, stranger)
                .map(|(address, port)| (id, [listed == Some(id), address, port]))
        };
        let alike = Vec::from_iter(waiting.filter_map(likeness));
        let closest = alike.iter().map(|&(_, likeness)| likeness).max();
        let why = match closest {
            Some([true, ..]) => {
                "it claims this link's address as well. If it is the peer, add its source to `remote`"
            }
            Some([_, true, _]) => "the port is not the one in `remote`",
            _ => "no link has that address and port in `remote`",
        };
        let text = format!("refused a connection from {remote} to {local}: {why}");
        if self.last_stranger.replace(remote.ip()) != Some(remote.ip())
            && self.stranger_lines.allows(now)
        {
            tracing::warn!("{text}");
        }
        for (id, _) in alike.into_iter().filter(|&(_, likeness)| Some(likeness) == closest) {
            let last = self.links[id.index()].stranger.replace((now, text.clone()));
            // A scan must not keep every link that is down in the news.
            if last.is_none_or(|(at, _)| now - at >= std::time::Duration::from_secs(1)) {
                self.news.push((id, text.clone()));
            }
        }
    }

    /// With when it was last seen.
    pub(crate) fn last_error(&self, id: LinkId) -> Option<(Time, String)> {
        let own = &self.links[id.index()];
        let parts = own.error.iter().chain(&own.stranger);
        let at = parts.clone().map(|(at, _)| *at).max()?;
        Some((at, Vec::from_iter(parts.map(|(_, text)| &**text)).join("; ")))
    }

    pub(crate) fn is_connected(&self, id: LinkId) -> bool {
        self.links[id.index()].paths.is_some()
    }

    /// `None` while the link has no association.
    pub(crate) fn path_state(&self, id: LinkId, at: usize) -> Option<&'static str> {
        self.links[id.index()].paths.map(|paths| state_name(paths[at].state))
    }

    pub(crate) fn paths_of(&self, id: LinkId, link: &Link) -> Vec<PathRow> {
        let row = |(at, &remote): (usize, &IpAddr)| {
            let path = self.links[id.index()].paths.map(|all| all[at]).filter(|path| path.mtu != 0);
            PathRow {
                link: link.name.clone(),
                local: path.and_then(|path| link.sctp.local.get(usize::from(path.local)).copied()),
                remote,
                state: self.path_state(id, at).unwrap_or("down").into(),
                mtu: path.map(|path| path.mtu),
            }
        };
        link.sctp.remote.iter().enumerate().filter(|_| link.tcp.is_none()).map(row).collect()
    }

    pub(crate) fn path_rows(&self, topology: &Topology) -> Vec<PathRow> {
        let shown =
            topology.each_link().filter(|&(id, link)| link.ordinal == 0 || self.is_connected(id));
        shown.flat_map(|(id, link)| self.paths_of(id, link)).collect()
    }
}
