//! Whose a message is and what it serves, for accounting.

use sigrelay_tables::{Account, LinksetId};
use sigrelay_wire::cap;
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::{Label, Msu, Si};
use sigrelay_wire::sccp::{Message, Service, Ssn};

use super::Stages;
use super::contents::{Kind, Transaction};
use crate::{Class, Purpose};

/// By operation code: TS 29.002's short message services, and those of location, authentication and
/// subscriber management, with the roaming number.
const CLASSES: [Class; 256] = {
    let (mut all, mut code) = ([Class::Map; 256], 0);
    while code < all.len() {
        all[code] = match code {
            21 | 44..=49 | 63 | 64 | 66 => Class::Sms,
            2..=4 | 7..=9 | 15 | 23 | 36 | 37 | 53 | 55..=57 | 67 => Class::Roaming,
            _ => Class::Map,
        };
        code += 1;
    }
    all
};

impl Stages<'_> {
    #[inline(always)]
    pub(super) fn purpose_of(&self, transaction: &Transaction<'_>, ssns: [Ssn; 2]) -> Purpose {
        let class = match transaction.first.kind {
            _ if self.screen.is_intelligent(ssns[0]) | self.screen.is_intelligent(ssns[1]) => {
                Class::Intelligent
            }
            _ if ssns[0] == Ssn::OMAP => Class::Other,
            _ if transaction.dialogue.context.is_some_and(cap::has_context) => Class::Intelligent,
            Kind::Invoke(Operation(code)) | Kind::Result(Some(Operation(code))) => {
                CLASSES[usize::from(code)]
            }
            _ => Class::Map,
        };
        (class, matches!(transaction.first.kind, Kind::Invoke(_)))
    }

    /// That of an SCCP message's first component.
    #[inline(never)]
    pub fn purpose(&self, from: LinksetId, msu: &Msu<'_>) -> Purpose {
        let mut transaction = Transaction::default();
        match Message::parse(self.topology[self.topology[from].network].variant, msu.data) {
            Ok(Message::Unitdata(message))
                if matches!(message.service, Service::Class(_))
                    && !message.is_segment()
                    && transaction.read(message.data, false) =>
            {
                self.purpose_of(
                    &transaction,
                    [message.called.ssn, message.calling.ssn]
                        .map(|ssn| ssn.unwrap_or(Ssn::UNKNOWN)),
                )
            }
            _ => Purpose::default(),
        }
    }

    /// The MTP account and the SCCP account of an MSU that has come on this linkset.
    pub fn accounts(&self, from: LinksetId, label: &Label) -> [Option<&Account>; 2] {
        let (accounts, network) = (&self.screen.settings.accounts, self.topology[from].network);
        let is_for_sccp = label.si == Si::SCCP && self.topology[network].is_own(label.dpc);
        [accounts.of_linkset(from), accounts.of_origin(network, label.opc).filter(|_| is_for_sccp)]
    }
}
