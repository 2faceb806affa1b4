//! Chooses among a translation's targets, by priority, weight and dialogue.

use sigrelay_counters::Reason;
use sigrelay_tables::portability::Title;
use sigrelay_tables::{Choice, Target, Translation, Translations, mix_octets};

use super::Reached;
use super::dialogues::Dialogue;
use crate::message::Message;

type Picked<'t> = Result<(&'t Target, Option<Choice>), Reason>;

/// Class 1 keeps to one target, since the choice rests on its SLS and addresses alone.
#[inline(never)]
pub(super) fn share<'t>(
    translations: &Translations,
    message: &Message,
    (result, calling_title): (&'t Translation, impl FnOnce() -> Result<Option<Title>, Reason>),
    mut attempt: impl FnMut(&Target) -> Reached,
) -> Picked<'t> {
    let (targets, label) = (&result.targets[..], message.label());
    // The SLS's bits from the highest down, which leaves the low ones to share among routes and links.
    let mut point = u32::from(label.sls.0 & 15) << 28;
    if targets.iter().any(|target| target.weight != 1)
        && let Some(called) = message.sccp.called()
    {
        // Sixteen values are too few for weights.
        let calling = message.sccp.calling().map_or(&[][..], |calling| calling.title);
        let pair = mix_octets(mix_octets(label.opc.0.into(), called.title), calling);
        point = point.wrapping_add((pair >> 32) as u32);
    }
    let Some((dialogues, dialogue @ Dialogue { theirs, ours, .. })) =
        translations.dialogues().filter(|_| result.keeps_dialogues).and_then(|dialogues| {
            Some((dialogues, Dialogue::of(message, calling_title().ok()?.map(|title| title.1))?))
        })
    else {
        return choose(targets, point, attempt);
    };
    let node = dialogue.keys().find_map(|key| dialogues.get(key));
    let holder = targets.iter().find(|target| Some(target.point_code) == node);
    if let Some(kept) = holder.and_then(|target| Some((target, attempt(target).ok()?))) {
        return Ok(kept);
    }
    let chosen = choose(targets, theirs.map_or(point, |key| (key >> 32) as u32), attempt)?;
    ours.into_iter().for_each(|key| dialogues.set(key, chosen.0.point_code));
    Ok(chosen)
}

/// The best target that can be reached. Those of one priority share by weight: `point` says where
/// in the whole this message lies.
fn choose(
    targets: &[Target],
    point: u32,
    mut attempt: impl FnMut(&Target) -> Reached,
) -> Picked<'_> {
    let handicap = |choice: Option<Choice>| choice.map_or(0, |choice| choice.handicap);
    let mut best: Picked<'_> = Err(Reason::NoTranslation);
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
