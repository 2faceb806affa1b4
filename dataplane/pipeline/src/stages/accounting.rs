//! Whose a message is and what it serves, for accounting.

use sigrelay_counters::{Purpose, Usage};
use sigrelay_tables::{Account, Accounts, LinksetId, Screen};
use sigrelay_wire::cap;
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::{Label, Msu, Si};
use sigrelay_wire::sccp::Ssn;

use super::prelude::*;
use crate::message::Kind;
use crate::window::Single;

/// By operation code: TS 29.002's short message services, and those of location, authentication and
/// subscriber management, with the roaming number.
const USAGES: [Usage; 256] = {
    let (mut all, mut code) = ([Usage::Map; 256], 0);
    while code < all.len() {
        all[code] = match code {
            21 | 44..=49 | 63 | 64 | 66 => Usage::Sms,
            2..=4 | 7..=9 | 15 | 23 | 36 | 37 | 53 | 55..=57 | 67 => Usage::Roaming,
            _ => Usage::Map,
        };
        code += 1;
    }
    all
};

pub(crate) struct Accounting<'t> {
    accounts: &'t Accounts,
    screen: &'t Screen,
}

impl<'t> Accounting<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self { accounts: &tables.policies.accounts, screen: &tables.policies.screen }
    }

    /// A message is accounted by its first component.
    fn purpose(&self, message: &Message) -> Option<Purpose> {
        let (unitdata, transaction) = (message.sccp.unitdata()?, message.transaction()?);
        let ssns =
            [unitdata.called.ssn, unitdata.calling.ssn].map(|ssn| ssn.unwrap_or(Ssn::UNKNOWN));
        let usage = match transaction.first.kind {
            _ if self.screen.is_intelligent(ssns[0]) | self.screen.is_intelligent(ssns[1]) => {
                Usage::Intelligent
            }
            _ if ssns[0] == Ssn::OMAP => Usage::Other,
            _ if transaction.dialogue.context.is_some_and(cap::has_context) => Usage::Intelligent,
            Kind::Invoke(Operation(code)) | Kind::Result(Some(Operation(code))) => {
                USAGES[usize::from(code)]
            }
            _ => Usage::Map,
        };
        Some((usage, matches!(transaction.first.kind, Kind::Invoke(_))))
    }
}

impl Stage<'_> for Accounting<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.si == Si::SCCP && !self.accounts.all.is_empty()).then_some(Depth::Tcap)
    }

    fn run(&self, message: &Message, _: &(), _: &mut Edit, cx: &mut impl Context) -> Step {
        cx.classified(self.purpose(message).unwrap_or_default());
        Step::Next
    }
}

pub fn purpose(tables: &Tables<'_>, from: LinksetId, msu: &Msu<'_>) -> Purpose {
    let message = &Single::arrived(tables, from, msu, None).message;
    Accounting::new(tables).purpose(message).unwrap_or_default()
}

/// The MTP account and the SCCP account of an MSU that has come on this linkset.
pub fn accounts<'t>(
    tables: &Tables<'t>,
    from: LinksetId,
    label: &Label,
) -> [Option<&'t Account>; 2] {
    let (accounts, network) = (Accounting::new(tables).accounts, tables.topology[from].network);
    let is_for_sccp = label.si == Si::SCCP && tables.topology[network].is_own(label.dpc);
    [accounts.of_linkset(from), accounts.of_origin(network, label.opc).filter(|_| is_for_sccp)]
}
