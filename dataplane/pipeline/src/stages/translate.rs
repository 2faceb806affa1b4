//! Where a called address leads: global title translation and its availability test (Q.714 2.4).

use sigrelay_tables::{
    Choice, LinksetId, Lookup, NetworkId, Particular, Sender, Target, Translation, mix,
};
use sigrelay_wire::mtp3::{Label, Msu, PointCode};
use sigrelay_wire::sccp::{Address, Nature, RouteOn, Service, Ssn, Unitdata};
use sigrelay_wire::{Digits, tcap};

use super::ported::Ported;
use super::{Sink, Stages};
use crate::Reason;

/// How often a title may translate to this node itself, to be translated again.
const MOST_ROUNDS: usize = 4;

/// Where a message for SCCP's routing has come from.
#[derive(Clone, Copy)]
pub struct Origin<'m> {
    pub network: NetworkId,
    pub label: Label,
    /// The linkset and the octets, unless it began at this node. An SUA server's has no octets.
    pub arrival: Option<(LinksetId, &'m [u8])>,
    /// A DPC under which the screening rules have let it through, besides its own.
    pub judged: Option<PointCode>,
}

impl<'m> Origin<'m> {
    #[inline(always)]
    pub fn of(network: NetworkId, from: LinksetId, msu: &Msu<'m>) -> Self {
        Self { network, label: msu.label, arrival: Some((from, msu.data)), judged: None }
    }

    /// For a message that begins at this node.
    pub fn own(network: NetworkId, label: Label) -> Self {
        Self { network, label, arrival: None, judged: None }
    }
}

/// What a translation may look at.
#[derive(Clone, Copy)]
pub struct Query<'m> {
    pub called: &'m Address<'m>,
    pub calling: Option<&'m Address<'m>>,
    /// The user's whole message; empty for a segment, which must go where its fellows do.
    pub data: &'m [u8],
    pub direction: Direction,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Onward,
    /// A service message, whose data is the addressee's own.
    Back,
    /// The same, made here for the message that has arrived.
    BackFromHere,
    /// This node's answer to the query that has arrived.
    Answer,
}

impl Direction {
    /// Whether the sender of what has arrived has chosen where this goes.
    pub(super) fn is_from_here(self) -> bool {
        matches!(self, Self::BackFromHere | Self::Answer)
    }
}

impl<'m> Query<'m> {
    pub fn of_request(called: &'m Address<'m>, calling: Option<&'m Address<'m>>) -> Self {
        Self { called, calling, data: &[], direction: Direction::Onward }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Resolution {
    /// Its subsystem number is the one that the message goes on with.
    pub target: Target,
    /// `None` for a subsystem of this node.
    pub choice: Option<Choice>,
    /// The new title, if it has changed.
    pub title: Option<(Nature, Digits)>,
    pub couples: bool,
    /// Whether it goes into another network.
    pub crosses: bool,
}

impl Resolution {
    /// The called address that the message goes on with.
    pub fn called<'b>(
        &self,
        stages: &Stages<'_>,
        old: &Address<'b>,
        buffer: &'b mut [u8; 16],
    ) -> Address<'b> {
        let Target { network, point_code, route_on, ssn, .. } = self.target;
        let old =
            if self.crosses { old.in_network(stages.topology[network].variant) } else { *old };
        let mut new =
            self.title.map_or(old, |(nature, digits)| old.with_title(nature, digits, buffer));
        (new.route_on, new.ssn) = (route_on, ssn);
        if old.point_code.is_some() {
            new.set_point_code(point_code);
        }
        new
    }
}

fn hash(seed: u64, bytes: &[u8]) -> u64 {
    let word = |octets: &[u8]| octets.iter().fold(1, |all, &octet| all << 8 | u64::from(octet));
    mix(bytes.chunks(7).map(word).fold(seed, mix), 0)
}

/// Names one end of a dialogue by its title, or failing that its point code, and an identifier.
fn dialogue(party: &Address<'_>, labelled: PointCode, identifier: &[u8]) -> u64 {
    let digits = party.global_title().and_then(|title| title.digits);
    let name = digits.map_or(party.point_code.unwrap_or(labelled).0.into(), Digits::bits);
    hash(mix(name as u64, (name >> 64) as u64), identifier)
}

/// The SLS's bits from the highest down, which leaves the low ones to share among routes and links.
#[inline(always)]
pub(super) fn by_sls(label: &Label) -> u32 {
    u32::from(label.sls.0 & 15) << 28
}

/// The best target that can be reached. Those of one priority share by weight: `point` says where
/// in the whole this message lies.
pub(super) fn choose(
    targets: &[Target],
    point: u32,
    mut attempt: impl FnMut(&Target) -> Result<Option<Choice>, Reason>,
) -> Result<(&Target, Option<Choice>), Reason> {
    let handicap = |choice: Option<Choice>| choice.map_or(0, |choice| choice.handicap);
    let mut best: Result<(&Target, Option<Choice>), Reason> = Err(Reason::NoTranslation);
    for equals in targets.chunk_by(|a, b| a.priority == b.priority) {
        let (mut point, mut untried) = (point, (1u32 << equals.len()) - 1);
        let weight =
            |at: usize, untried: u32| u64::from(equals[at].weight) * u64::from(untried >> at & 1);
        while untried != 0 {
            let total: u64 = (0..equals.len()).map(|at| weight(at, untried)).sum();
            let mut rest = u64::from(point) * total;
            let holds = |&at: &usize| {
                rest.checked_sub(weight(at, untried) << 32).map(|less| rest = less).is_none()
            };
            let Some(at) = (0..equals.len()).find(holds) else { break };
            // Its place within that share spreads it over the others, and moves no other's traffic.
            (point, untried) = ((rest / weight(at, untried)) as u32, untried ^ 1 << at);
            best = match (attempt(&equals[at]), best) {
                (Ok(choice), _) if handicap(choice) == 0 => return Ok((&equals[at], choice)),
                (Ok(choice), Ok((_, other))) if handicap(other) <= handicap(choice) => best,
                (Ok(choice), _) => Ok((&equals[at], choice)),
                (Err(reason), Err(Reason::NoTranslation)) => Err(reason),
                (Err(_), _) => best,
            };
        }
    }
    best
}

impl<'t> Stages<'t> {
    /// Q.714 2.4.5, step 1.
    pub(super) fn look_up(
        &self,
        network: NetworkId,
        called: &Address<'_>,
    ) -> Result<Lookup<'t>, Reason> {
        let title = called.global_title().ok_or(Reason::NoTranslationTable)?;
        let lookup =
            self.translations.look_up(network, title.nature, title.digits.unwrap_or_default());
        let lookup = lookup.ok_or(Reason::NoTranslationTable)?;
        title.digits.map(|_| lookup).ok_or(Reason::NoTranslation)
    }

    /// Q.714 2.4.5, steps 3 and 4, for another node.
    #[inline(always)]
    pub(super) fn reach_remote(
        &self,
        label: &Label,
        given: Option<Ssn>,
        target: &Target,
    ) -> Result<Choice, Reason> {
        let (ssn, is_final) = (target.ssn.or(given), target.route_on == RouteOn::Ssn);
        // Management that was sent to a title would arrive as if it were ours.
        if is_final
            && ssn.is_none_or(|ssn| {
                ssn == Ssn::UNKNOWN || ssn == Ssn::MANAGEMENT && target.ssn.is_none()
            })
        {
            return Err(Reason::NoTranslation);
        }
        // A routing key is for the message as it leaves.
        let label = Label {
            opc: self.topology[target.network].point_code,
            dpc: target.point_code,
            ..*label
        };
        let choice = self.route_by(target.network, &label, || Particular { ssn, cic: None })?;
        match self
            .subsystems
            .trouble(target.network, target.point_code)
            .map(|trouble| &trouble.prohibited)
        {
            Some(prohibited) if prohibited.contains(Ssn::MANAGEMENT) => {
                Err(Reason::SccpUnavailable)
            }
            Some(prohibited) if is_final && ssn.is_some_and(|ssn| prohibited.contains(ssn)) => {
                Err(Reason::SubsystemProhibited)
            }
            _ => Ok(choice),
        }
    }

    fn reach(
        &self,
        label: &Label,
        given: Option<Ssn>,
        target: &Target,
    ) -> Result<Option<Choice>, Reason> {
        if !target.is_own {
            return self.reach_remote(label, given, target).map(Some);
        }
        let network = &self.topology[target.network];
        let trouble = self.subsystems.trouble(target.network, network.point_code);
        match target.ssn.or(given) {
            _ if target.route_on == RouteOn::GlobalTitle => Ok(None),
            None => Err(Reason::NoTranslation),
            Some(ssn) if !network.equipped.contains(ssn) => Err(Reason::NoSubsystem),
            Some(ssn) if trouble.is_some_and(|trouble| trouble.prohibited.contains(ssn)) => {
                Err(Reason::SubsystemProhibited)
            }
            Some(_) => Ok(None),
        }
    }

    /// Where a message goes that is for `dpc`, which may be this node (Q.714 2.3.2, table 1).
    pub fn resolve(
        &self,
        origin: &Origin<'_>,
        dpc: PointCode,
        query: Query<'_>,
        begun: Option<&Lookup<'t>>,
        sink: &mut impl Sink,
    ) -> Result<Resolution, Reason> {
        let resolution = self.find_way(origin, dpc, query, begun, sink)?;
        self.screen_again(origin, query, &resolution, sink)?;
        Ok(resolution)
    }

    pub(super) fn find_way(
        &self,
        origin: &Origin<'_>,
        dpc: PointCode,
        query: Query<'_>,
        begun: Option<&Lookup<'t>>,
        sink: &mut impl Sink,
    ) -> Result<Resolution, Reason> {
        let (Address { route_on, ssn, .. }, network) = (*query.called, origin.network);
        let is_own = self.topology[network].is_own(dpc);
        if is_own && route_on == RouteOn::GlobalTitle {
            return self.translate(origin, query, begun, sink);
        }
        let (onward, point_code) = self.routes.real(network, dpc).unwrap_or((network, dpc));
        let target =
            Target { network: onward, point_code, is_own, ssn, route_on, ..Target::default() };
        let (choice, crosses) = (self.reach(&origin.label, None, &target), onward != network);
        sink.tried(&target, choice);
        let title = self.title_in([network, onward], query.called, None)?;
        Ok(Resolution { target, choice: choice?, title, couples: crosses, crosses })
    }

    fn translate(
        &self,
        origin: &Origin<'_>,
        query: Query<'_>,
        begun: Option<&Lookup<'t>>,
        sink: &mut impl Sink,
    ) -> Result<Resolution, Reason> {
        let ported = self.port_title(origin, query, sink)?;
        let (mut nature, mut lookup) = match (ported, begun) {
            (Some(Ported { by: (nature, digits), .. }), _) => {
                let lookup = self.translations.look_up(origin.network, nature, digits);
                (nature, lookup.ok_or(Reason::NoTranslationTable)?)
            }
            (None, begun) => (
                query.called.global_title().ok_or(Reason::NoTranslationTable)?.nature,
                begun.map_or_else(
                    || self.look_up(origin.network, query.called),
                    |begun| Ok(*begun),
                )?,
            ),
        };
        let (mut title, mut ssn) = (ported.map(|ported| ported.title), query.called.ssn);
        let mut least = ported.map_or(0, |ported| ported.least);
        for _ in 0..MOST_ROUNDS {
            let found = lookup
                .finish(|| self.sender(origin, query))
                .filter(|found| found.prefix.len() >= std::mem::take(&mut least));
            sink.translated(nature, lookup.digits(), found);
            let result = found.ok_or(Reason::NoTranslation)?.result;
            let (target, choice) = self.share(origin, query, result, |target| {
                let choice = self.reach(&origin.label, ssn, target);
                sink.tried(target, choice);
                choice
            })?;
            ssn = target.ssn.or(ssn);
            if let Some(rewrite) = &result.rewrite {
                let (nature, digits) = title.unwrap_or((nature, lookup.digits()));
                let new = rewrite.apply(nature, digits).filter(|_| !query.called.has_long_title());
                title = Some(new.ok_or(Reason::TooLong)?);
            }
            if !target.is_own || target.route_on == RouteOn::Ssn {
                let crosses = target.network != origin.network;
                return Ok(Resolution {
                    target: Target { ssn, ..*target },
                    choice,
                    title: self.title_in([origin.network, target.network], query.called, title)?,
                    couples: result.couples || crosses,
                    crosses,
                });
            }
            let (next, digits) = title.unwrap_or((nature, lookup.digits()));
            nature = next;
            lookup = self
                .translations
                .look_up(origin.network, nature, digits)
                .ok_or(Reason::NoTranslationTable)?;
        }
        Err(Reason::TranslationLoop)
    }

    /// Class 1 keeps to one target, since the choice rests on its SLS and addresses alone.
    fn share(
        &self,
        origin: &Origin<'_>,
        Query { called, calling, data, direction }: Query<'_>,
        result: &'t Translation,
        mut attempt: impl FnMut(&Target) -> Result<Option<Choice>, Reason>,
    ) -> Result<(&'t Target, Option<Choice>), Reason> {
        let (targets, label) = (&result.targets[..], &origin.label);
        let mut point = by_sls(label);
        if targets.iter().any(|target| target.weight != 1) {
            // Sixteen values are too few for weights.
            let pair = hash(
                hash(label.opc.0.into(), called.title),
                calling.map_or(&[], |calling| calling.title),
            );
            point = point.wrapping_add((pair >> 32) as u32);
        }
        let Some((dialogues, calling)) =
            self.translations.dialogues().zip(calling).filter(|_| result.keeps_dialogues)
        else {
            return choose(targets, point, attempt);
        };
        let [first, second] = tcap::transaction(data);
        let ids = if matches!(direction, Direction::Onward | Direction::Answer) {
            [first, second]
        } else {
            [second, first]
        };
        let [theirs, ours] = ids.map(|id| Some(dialogue(calling, label.opc, id?)));
        let known = ours
            .and_then(|key| dialogues.get(key))
            .or_else(|| dialogues.get(!dialogue(called, label.dpc, ids[1]?)));
        let holder = targets.iter().find(|target| Some(target.point_code) == known);
        if let Some(kept) = holder.and_then(|target| Some((target, attempt(target).ok()?))) {
            return Ok(kept);
        }
        let chosen = choose(targets, theirs.map_or(point, |key| (key >> 32) as u32), attempt)?;
        ours.into_iter().for_each(|key| dialogues.set(key, chosen.0.point_code));
        Ok(chosen)
    }

    /// Learns from a node's message that it has a dialogue.
    #[inline(always)]
    pub(super) fn note_dialogue(
        &self,
        &Origin { network, label, .. }: &Origin<'_>,
        message: &Unitdata<'_>,
    ) {
        if let Some(dialogues) = self.translations.dialogues_of(network, label.opc)
            && let (Service::Class(_), [Some(its_own), theirs]) =
                (message.service, tcap::transaction(message.data))
        {
            dialogues.set(dialogue(&message.called, label.dpc, its_own), label.opc);
            // A Begin is often answered from another title than it was sent to.
            if theirs.is_none() {
                dialogues.set(!dialogue(&message.calling, label.opc, its_own), label.opc);
            }
        }
    }

    fn sender(&self, origin: &Origin<'_>, query: Query<'_>) -> Sender {
        let calling = query.calling.and_then(Address::global_title).and_then(|title| title.digits);
        if query.direction.is_from_here() {
            return Sender {
                opc: self.topology[origin.network].point_code,
                calling,
                ..Sender::default()
            };
        }
        let mut operation = None;
        let read = tcap::invocations(query.data, |invoked| _ = operation.get_or_insert(invoked));
        let operation = operation.filter(|_| read.is_ok() && query.direction == Direction::Onward);
        Sender {
            from: origin.arrival.map(|(from, _)| from),
            opc: origin.label.opc,
            calling,
            operation,
        }
    }
}
