//! The steps by which a running node changes its set of links.
//!
//! The new tables are published first, so that traffic leaves the links that are being removed.
//! Those are then shut down. Only after that do the new links start, since they may have the same
//! addresses.

use std::sync::Arc;
use std::time::Duration;

use sigrelay_pipeline::{Channels, Growth, Shared};
use sigrelay_signalling::Signalling;
use sigrelay_tables::{LinkId, Policies, Topology};
use sigrelay_time::Time;

use crate::Seeds;

/// How long to wait for messages in flight to be acknowledged.
const SETTLING: Duration = Duration::from_millis(100);
/// Longer than any changeover.
const LEAVING: Duration = Duration::from_secs(4);

enum Step {
    Settling { until: Time },
    Leaving { until: Time },
    Cut,
    Growing { out: usize },
}

/// The plan of a change. Any thread can prepare it in advance.
pub struct Reshaping {
    pub(crate) wider: Arc<Shared>,
    next: Arc<Shared>,
    leaving: Vec<LinkId>,
    /// The old screening rules, for the linksets that are being removed.
    former_policies: Option<Arc<Policies>>,
    #[allow(clippy::vec_box, reason = "each crosses a ring in its box")]
    growths: Vec<Box<Growth>>,
    step: Option<Step>,
}

impl Reshaping {
    /// `None` if the topology stays as it is. `next` has been numbered after the running one.
    pub fn plan(shared: &Shared, next: Topology, seeds: &mut Seeds) -> Option<Self> {
        let old = shared.latest().topology;
        (*old != next).then(|| {
            let (wider, next) = (
                shared.seeing(old.with_room_for(&next).into()).into(),
                Arc::new(shared.seeing(next.into())),
            );
            let (leaving, growths) =
                (old.leaving(&next.topology), Growth::plan(&old, &next, || seeds.fresh()));
            Self { wider, next, leaving, former_policies: None, growths, step: None }
        })
    }

    /// Keeps the old screening rules in force on linksets that are being removed, until they have
    /// gone.
    pub(crate) fn hand_down(&mut self, policies: &mut Policies) {
        let linksets = self.wider.topology.each_linkset().map(|(id, _)| id);
        let leaving = linksets.filter(|&id| self.next.topology[id].retired).collect();
        policies.succeed(self.former_policies.insert(self.next.policies.get()), leaving);
    }

    /// Whether the slow path must wait, because the workers do not yet all have the same links.
    pub(crate) fn holds_slow_path(&self) -> bool {
        matches!(self.step, Some(Step::Growing { .. }))
    }

    /// Returns whether it is done.
    pub(crate) fn advance(
        &mut self,
        now: Time,
        signalling: &mut Signalling,
        channels: &mut [Channels],
        wake: &mut u64,
    ) -> bool {
        let wait = if self.leaving.is_empty() { Duration::ZERO } else { SETTLING };
        let step = self.step.get_or_insert(Step::Settling { until: now + wait });
        match step {
            Step::Settling { until } if now >= *until => {
                *step = Step::Leaving { until: now + LEAVING }
            }
            Step::Leaving { until } => {
                let staying =
                    self.leaving.iter().filter(|&&link| !signalling.see_off(now, link)).count();
                if staying == 0 || now >= *until {
                    self.leaving.iter().for_each(|&link| signalling.cut_off(now, link));
                    *step = Step::Cut;
                }
            }
            Step::Cut if signalling.commands().is_empty() => {
                self.next.publish_topology();
                let given = channels
                    .iter_mut()
                    .zip(self.growths.drain(..))
                    .map(|(to, growth)| to.growths.push(growth));
                (*step, *wake) =
                    (Step::Growing { out: given.filter(Result::is_ok).count() }, u64::MAX);
            }
            Step::Growing { out } => {
                self.growths.extend(channels.iter_mut().filter_map(|from| from.grown.pop().ok()));
                if self.growths.len() == *out {
                    signalling.adopt(now, self.next.clone());
                    return true;
                }
            }
            _ => {}
        }
        false
    }
}
