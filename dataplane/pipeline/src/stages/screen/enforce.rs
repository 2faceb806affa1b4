//! Carries out a ruling: copies, captures, returns and redirections.

use sigrelay_tables::{Choice, LinksetId};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
use sigrelay_wire::sccp::{self, Message, RefusalCause, ReturnCause};

use super::{Fate, Ruling, Stages};
use crate::stages::relay::service_message;
use crate::{Origin, Outcome, Reason, Sink};

impl Stages<'_> {
    /// Returns the outcome, unless the message is to go on its way.
    #[cold]
    #[inline(never)]
    pub(crate) fn enforce(
        &self,
        ruling: &Ruling,
        from: LinksetId,
        msu: &Msu<'_>,
        sink: &mut impl Sink,
    ) -> Option<Result<Outcome, Reason>> {
        if ruling.captures {
            sink.capture(from, msu);
        }
        for &destination in &ruling.copies {
            match self.divert(from, msu, destination) {
                Ok((choice, label)) => sink.copy(choice, &label, msu.data),
                Err(_) => sink.uncopied(),
            }
        }
        (0..ruling.uncopied).for_each(|_| sink.uncopied());
        Some(match ruling.fate {
            Fate::Pass => return None,
            Fate::Drop(reason) => Err(reason),
            Fate::Return(cause) => self.turn_back(from, msu, cause, sink).ok_or(Reason::Screened),
            Fate::Redirect(destination) => self
                .divert(from, msu, destination)
                .and_then(|(choice, label)| self.carry_call(from, msu, (choice, &label), sink)),
        })
    }

    /// The way of an MSU to another destination than its own.
    fn divert(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        dpc: PointCode,
    ) -> Result<(Choice, Label), Reason> {
        // Another node's MTP would obey it.
        if msu.label.si.is_mtp() {
            return Err(Reason::Screened);
        }
        let label = Label { dpc, ..msu.label };
        // Its sender is not told of trouble at a destination that it has never named.
        let choice = self
            .route_onward(from, &Msu { label, data: msu.data })
            .map_err(|_| Reason::Undiverted)?;
        Ok((Choice { congestion: 0, ..choice }, label))
    }

    /// The answer leaves by the linkset that the message came on, whatever addresses it names.
    fn turn_back(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        cause: ReturnCause,
        sink: &mut impl Sink,
    ) -> Option<Outcome> {
        let linkset = Some(&self.topology[from])
            .filter(|linkset| msu.label.si == Si::SCCP && !linkset.is_sua)?;
        let label = Label { opc: linkset.local, dpc: msu.label.opc, ..msu.label };
        let choice = Choice::of(from, label.sls);
        match (Message::parse(self.topology[linkset.network].variant, msu.data).ok()?, msu.data) {
            (Message::Unitdata(message), _) if message.wants_return() => {
                let origin = Origin::of(linkset.network, from, msu);
                self.send_fitted(&origin, choice, &label, service_message(message, cause), sink)
                    .ok()?;
            }
            (Message::ConnectionRequest { .. }, &[_, a, b, c, ..]) => {
                sink.send(
                    choice,
                    &label,
                    &[sccp::Kind::Refused as u8, a, b, c, RefusalCause::UNQUALIFIED.0, 0][..],
                );
            }
            _ => return None,
        }
        sink.originated(1);
        Some(Outcome::Returned(Reason::Screened))
    }
}
