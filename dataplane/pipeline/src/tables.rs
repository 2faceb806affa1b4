//! The tables that the stages read, as they are at one moment.

use sigrelay_tables::portability::Numbers;
use sigrelay_tables::{
    Availability, LinksetId, Memory, Policies, Routes, Subsystems, Topology, Translations,
};
use sigrelay_time::Time;

use crate::{Converter, Router};

#[derive(Clone, Copy)]
pub struct Tables<'t> {
    pub topology: &'t Topology,
    pub availability: &'t Availability,
    pub routes: &'t Routes,
    pub translations: &'t Translations,
    pub policies: &'t Policies,
    pub subsystems: &'t Subsystems,
    pub numbers: &'t Numbers,
    pub memory: &'t Memory,
    pub now: Time,
}

impl<'t> Tables<'t> {
    /// Does `work` with the tables for a linkset's messages. One that is leaving keeps its old rules.
    pub fn as_for<R>(&self, from: LinksetId, work: impl FnOnce(&Tables<'_>) -> R) -> R {
        let former = self.policies.former_for(from);
        work(&Tables { policies: former.as_deref().unwrap_or(self.policies), ..*self })
    }

    pub fn router(&self) -> Router<'t> {
        Router::new(self)
    }

    pub fn converter(&self) -> Converter<'t> {
        Converter::new(self)
    }
}
