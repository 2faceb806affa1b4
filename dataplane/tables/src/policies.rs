//! What is agreed for the traffic of each linkset: screening rules, ISUP profiles and accounts.

use std::sync::{Arc, Weak};

use crate::isup::Profiles;
use crate::{Accounts, LinksetId, Screen};

/// They are published together, since a linkset that is being removed keeps all three as they were.
pub struct Policies {
    pub screen: Screen,
    pub isup: Profiles,
    pub accounts: Accounts,
    /// The linksets that are being removed, in order.
    leaving: Vec<LinksetId>,
    /// The policies that still know them.
    former: Weak<Self>,
}

impl Policies {
    pub fn new(screen: Screen, isup: Profiles, accounts: Accounts) -> Self {
        Self { screen, isup, accounts, leaving: Vec::new(), former: Weak::new() }
    }

    /// Leaves the messages of these linksets to `former`, for as long as the caller keeps that.
    pub fn succeed(&mut self, former: &Arc<Self>, leaving: Vec<LinksetId>) {
        if !leaving.is_empty() {
            (self.leaving, self.former) = (leaving, Arc::downgrade(former));
        }
    }

    pub fn has_leavers(&self) -> bool {
        self.former.strong_count() > 0
    }

    pub fn former_for(&self, from: LinksetId) -> Option<Arc<Self>> {
        self.leaving.binary_search(&from).ok().and_then(|_| self.former.upgrade())
    }
}
