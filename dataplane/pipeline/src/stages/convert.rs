//! From one network into another: by an alias of the DPC, or by a translation.

use sigrelay_tables::{Choice, LinksetId};
use sigrelay_wire::Buffer;
use sigrelay_wire::mtp3::{Label, Si};
use sigrelay_wire::sccp::{self, Address, Connection, Management, Service, Ssn, Unitdata};

use super::prelude::*;
use crate::converter::Crossing;
use crate::message::Addressee;
use crate::{Converter, Event, Router, reply};

/// Routes a user's MSU whose DPC stands for a point of another network.
pub(crate) struct Aliases<'t> {
    router: Router<'t>,
    converter: Converter<'t>,
}

impl<'t> Aliases<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self { router: tables.router(), converter: tables.converter() }
    }

    fn cross(
        &self,
        message: &Message,
        (choice, label): (Choice, Label),
        edit: &mut Edit,
    ) -> Result<(), Reason> {
        let (topology, origin) = (self.router.topology, &message.origin());
        let linkset = &topology[choice.linkset];
        let crossing = [origin.network, linkset.network];
        edit.set_route((choice, label));
        if let Some(unitdata) = message.sccp.unitdata() {
            return self.convert_unitdata(crossing, unitdata, edit);
        }
        // Only CR, CC and CREF have addresses.
        if let (Si::SCCP, [1..=3, ..]) = (label.si, origin.data) {
            self.convert_connection(crossing, origin.data, edit)?;
        }
        // A longer label leaves less room on a narrowband link.
        let length = edit.new_data().unwrap_or(origin.data).len();
        (!linkset.narrowband || length <= linkset.longest_message(topology))
            .then_some(())
            .ok_or(Reason::TooLong)
    }

    fn convert_unitdata(
        &self,
        crossing: Crossing,
        unitdata: &Unitdata<'_>,
        edit: &mut Edit,
    ) -> Result<(), Reason> {
        edit.set_called(&self.converter.address_in(crossing, &unitdata.called, &mut [0; 16])?);
        edit.set_calling(&self.converter.address_in(crossing, &unitdata.calling, &mut [0; 16])?);
        if let (Service::Class(_), Some(Ssn::MANAGEMENT)) = (unitdata.service, unitdata.called.ssn)
        {
            let variants = crossing.map(|id| self.router.topology[id].variant);
            let old =
                Management::parse(variants[0], unitdata.data).map_err(|_| Reason::MalformedSccp)?;
            let point_code = self.converter.known_in(crossing, old.point_code)?;
            edit.set_data(&Management { point_code, ..old }.convert(unitdata.data, variants));
        }
        Ok(())
    }

    fn convert_connection(
        &self,
        crossing: Crossing,
        data: &[u8],
        edit: &mut Edit,
    ) -> Result<(), Reason> {
        let (mut buffer, [mut one, mut other]) = (Buffer::new(), [[0; 16]; 2]);
        let old = Connection::parse(self.router.topology[crossing[0]].variant, data)
            .map_err(|_| Reason::MalformedSccp)?;
        let called =
            old.called.map(|address| self.converter.address_in(crossing, &address, &mut one));
        let calling =
            old.calling.map(|address| self.converter.address_in(crossing, &address, &mut other));
        Connection { called: called.transpose()?, calling: calling.transpose()?, ..old }
            .readdress(data, &mut buffer)
            .ok_or(Reason::TooLong)?;
        edit.set_data(&buffer);
        Ok(())
    }
}

fn refuse(from: LinksetId, message: &Message, reason: Reason, cx: &mut impl Context) -> Step {
    match &message.sccp.message() {
        Some(sccp::Message::Unitdata(_)) => Step::Fail(reason),
        Some(other)
            if let Some(refusal) =
                reply::refusal(other, message.msu.data, reason.refusal_cause()) =>
        {
            reply::send_back((from, message.label()), &refusal, reason, cx)
        }
        _ => Step::Drop(reason),
    }
}

impl Stage<'_> for Aliases<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        let depth = if class.si == Si::SCCP { Depth::UserPart } else { Depth::Label };
        (class.addressee == Addressee::Alias && !class.si.is_mtp()).then_some(depth)
    }

    #[inline(never)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let Some(from) = message.from else { return Step::Next };
        match self.router.transit(from, message.msu) {
            // MTP reports these two itself.
            Err(reason @ (Reason::NoRoute | Reason::Unavailable)) => Step::Drop(reason),
            _ if message.msu.label.si == Si::SCCP && !message.sccp.is_open() => {
                Step::Drop(Reason::MalformedSccp)
            }
            route => match route.and_then(|route| self.cross(message, route, edit)) {
                Ok(()) => Step::Next,
                Err(reason) => refuse(from, message, reason, cx),
            },
        }
    }
}

/// Changes the calling party address of a message whose translation gives it a new global title, or
/// sends it into another network.
pub(crate) struct CallingConversion<'t> {
    converter: Converter<'t>,
    is_needed: bool,
}

impl<'t> CallingConversion<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        let is_needed =
            tables.topology.networks.len() > 1 || tables.translations.rewrites_calling();
        Self { converter: tables.converter(), is_needed }
    }

    #[inline(never)]
    fn convert(&self, message: &Message, edit: &mut Edit, cx: &mut impl Context) -> Step {
        let (Some(unitdata), Some(to), [one, other]) =
            (message.sccp.unitdata(), edit.resolution(), &mut [[0; 16]; 2])
        else {
            return Step::Next;
        };
        to.calling_title
            .into_iter()
            .for_each(|(nature, digits)| cx.note(Event::Calling(nature, digits)));
        // Only its point code can have changed so far.
        let calling =
            to.calling(&Address { title: unitdata.calling.title, ..edit.calling(unitdata) }, one);
        let (crossing, opc) = ([message.network, to.target.network], message.msu.label.opc);
        match if to.crosses {
            self.converter.calling_in(crossing, opc, &calling, other)
        } else {
            Ok(calling)
        } {
            Ok(calling) => edit.set_calling(&calling),
            Err(reason) => return Step::Fail(reason),
        }
        Step::Next
    }
}

impl Stage<'_> for CallingConversion<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (self.is_needed && class.is_for_our_sccp()).then_some(Depth::UserPart)
    }

    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        match edit.resolution() {
            Some(to) if to.crosses || to.calling_title.is_some() => self.convert(message, edit, cx),
            _ => Step::Next,
        }
    }
}
