//! Which link of a linkset carries which SLS, and changeback (Q.704 6). Traffic leaves a link that
//! is still available only when the far end has received all that was sent on it.

use sigrelay_pipeline::{CLOSED, Command, Retrieval};
use sigrelay_tables::{LinkId, LinksetId, Members, Service};
use sigrelay_wire::mtp3::{LinkSignal, Variant};

use super::Level3;
use crate::Signalling;
use crate::timers::Timer;

/// A changeback declaration that awaits its answer, on the link that traffic is leaving.
#[derive(Clone, Copy)]
pub(crate) struct Changeback {
    to: LinkId,
    code: u8,
    repeated: bool,
}

/// The link of each lane, which is a share of the linkset's traffic chosen by SLS. Each entry is a
/// member of the linkset, or [`CLOSED`].
pub(super) struct Lanes {
    /// Where each lane's last MSUs went.
    at: [u8; 256],
    /// Where each lane should go.
    target: [u8; 256],
    /// What the worker was last given.
    table: [u8; 256],
    sharing: Members,
    last_code: u8,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            at: [CLOSED; _],
            target: [CLOSED; _],
            table: [CLOSED; _],
            sharing: Members::default(),
            last_code: 0,
        }
    }
}

impl Lanes {
    pub(super) fn has(&self, member: usize) -> bool {
        self.at.contains(&(member as u8))
    }

    /// Nothing that was sent on this member can be overtaken any more.
    pub(super) fn vacate(&mut self, member: usize) {
        self.at.iter_mut().filter(|at| usize::from(**at) == member).for_each(|at| *at = CLOSED);
    }

    /// Shares the lanes evenly. A lane moves only to leave a lost link, or to join a new one.
    fn share(&mut self, available: Members, members: usize) {
        let new = Members(available.0 & !std::mem::replace(&mut self.sharing, available).0);
        let usable = |member: u8| member != CLOSED && available.contains(member.into());
        // Sixteen at a time, so that the first sixteen, which are all of ITU's, come out even.
        for (block, targets) in self.target.as_chunks_mut::<16>().0.iter_mut().enumerate() {
            let home = |lane: usize| ((16 * block + lane) % members) as u8;
            let load = |targets: &[u8; 16], member: usize| {
                targets.iter().filter(|&&one| usize::from(one) == member).count()
            };
            for (lane, target) in targets.iter_mut().enumerate() {
                // A link that is back before its changeover has ended keeps what it had.
                let kept = Some(self.at[16 * block + lane])
                    .filter(|&at| usable(at) && new.contains(at.into()));
                let choices = [Some(home(lane)), kept, Some(*target)];
                *target = choices.into_iter().flatten().find(|&one| usable(one)).unwrap_or(CLOSED);
            }
            while let Some(lane) = targets.iter().position(|&target| target == CLOSED)
                && let Some(lightest) = available.iter().min_by_key(|&member| load(targets, member))
            {
                targets[lane] = lightest as u8;
            }
            while let Some(lightest) = new.iter().min_by_key(|&member| load(targets, member))
                && let away = (0..16).filter(|&lane| targets[lane] != home(lane))
                && let Some(lane) = away.max_by_key(|&lane| load(targets, targets[lane].into()))
                && load(targets, targets[lane].into()) > load(targets, lightest) + 1
            {
                targets[lane] = lightest as u8;
            }
        }
    }

    /// Brings the table up to date. Returns whether it has changed, and the members on which a
    /// lane has just been closed.
    fn settle(&mut self) -> (bool, Members) {
        let (before, mut closing) = (self.table, Members::default());
        for ((at, &target), entry) in self.at.iter_mut().zip(&self.target).zip(&mut self.table) {
            if *at == CLOSED {
                *at = target;
            }
            if *at != target && *entry == *at {
                closing.set(usize::from(*at), true);
            }
            *entry = if *at == target { target } else { CLOSED };
        }
        (before != self.table, closing)
    }

    /// Where the first lane that is leaving this member is going.
    fn leaving(&self, member: usize) -> Option<u8> {
        let mut lanes = self.at.iter().zip(&self.target);
        lanes
            .find(|&(&at, &target)| usize::from(at) == member && target != at)
            .map(|(_, &target)| target)
    }
}

impl Signalling {
    /// Tells a linkset's worker which link has which lane, and declares the changebacks that this
    /// needs.
    pub(super) fn steer(&mut self, id: LinksetId, retrieve: Option<(LinkId, Retrieval)>) {
        let (shared, available) = (self.shared.clone(), self.members(id, Level3::is_available));
        let (links, neighbour) = (&shared.topology[id].links, self.mtp.neighbour(id));
        let (open, lanes) = (neighbour.is_open(), &mut neighbour.lanes);
        if open {
            lanes.share(available, links.len());
        } else {
            *lanes = Lanes { last_code: lanes.last_code, ..Lanes::default() };
        }
        let ((changed, closing), table) = (lanes.settle(), lanes.table);
        let turns = std::mem::replace(&mut neighbour.steered, open) != open;
        if let Some((_, Retrieval::After(_))) = retrieve {
            neighbour.changed_over = Some(self.now);
        }
        let carried = neighbour.changed_over.filter(|_| !open);
        if turns {
            tracing::info!(
                "linkset {}: {}",
                shared.topology[id].name,
                if open { "available" } else { "unavailable" }
            );
            self.on_service_change(id, if open { Service::Down } else { Service::Up }, carried);
        }
        if turns && !open {
            // Q.704 13.2.2 i: a neighbour is told before it is sent the traffic.
            self.mtp.neighbour(id).told.clear();
            self.announce_now();
        }
        if changed || turns || retrieve.is_some() {
            let table = if open { table.to_vec() } else { Vec::new() };
            self.commands.push_back((Command::Steer { linkset: id, retrieve }, table));
        }
        for (member, &link) in links.iter().enumerate() {
            let to =
                self.mtp.neighbour(id).lanes.leaving(member).filter(|_| available.contains(member));
            if to.is_none() || closing.contains(member) {
                self.mtp.links[link.index()].changeback = None;
                self.timers.stop(Timer::Changeback(link));
            }
            if let Some(to) = to.filter(|_| self.mtp.links[link.index()].changeback.is_none()) {
                self.declare_changeback(id, link, links[usize::from(to)]);
            }
        }
    }

    /// Japan has four codes. With none free, the next answer frees one.
    fn declare_changeback(&mut self, id: LinksetId, from: LinkId, to: LinkId) {
        let (shared, last) = (self.shared.clone(), self.mtp.neighbour(id).lanes.last_code);
        let (linkset, links) = (&shared.topology[id], &self.mtp.links);
        let network = &shared.topology[linkset.network];
        let mask = if network.variant == Variant::Japan { 3 } else { 255 };
        let is_free = |&code: &u8| {
            linkset
                .links
                .iter()
                .all(|link| links[link.index()].changeback.is_none_or(|out| out.code != code))
        };
        let Some(code) = (1..=17).map(|step| last.wrapping_add(step) & mask).find(is_free) else {
            return;
        };
        self.mtp.neighbour(id).lanes.last_code = code;
        self.mtp.links[from.index()].changeback = Some(Changeback { to, code, repeated: false });
        self.send_about(to, from, LinkSignal::ChangebackDeclaration(code));
        self.start(Timer::Changeback(from), network.timers.t4);
    }

    /// Q.704 6.5.1: an answer to no declaration is ignored.
    pub(super) fn on_changeback_answer(&mut self, about: LinkId, code: u8) {
        let mut links = self.shared.topology[self.place_of(about).0].links.iter();
        let declared = |link: &&LinkId| {
            self.mtp.links[link.index()]
                .changeback
                .is_some_and(|out| (out.to, out.code) == (about, code))
        };
        if let Some(&from) = links.find(declared) {
            self.complete_changeback(from);
        }
    }

    /// Q.704 6.5.3.
    pub(crate) fn on_changeback_timeout(&mut self, from: LinkId) {
        match &mut self.mtp.links[from.index()].changeback {
            Some(out @ Changeback { repeated: false, .. }) => {
                out.repeated = true;
                let Changeback { to, code, .. } = *out;
                self.send_about(to, from, LinkSignal::ChangebackDeclaration(code));
                self.start(Timer::Changeback(from), self.timers_of(from).t5);
            }
            _ => {
                tracing::warn!(
                    "link {}: the changeback declaration is not answered",
                    self.shared.topology[from].name
                );
                self.complete_changeback(from);
            }
        }
    }

    fn complete_changeback(&mut self, from: LinkId) {
        let (linkset, member) = self.place_of(from);
        self.changes.count(from, "changebacks");
        self.mtp.neighbour(linkset).lanes.vacate(member);
        self.review_linkset(linkset);
    }
}
