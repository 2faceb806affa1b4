//! SCCP addresses from one network into another: aliases, and ITU's forms and ANSI's.

use sigrelay_counters::Reason;
use sigrelay_tables::portability::Title;
use sigrelay_tables::{Conversion, NetworkId, Routes, Topology};
use sigrelay_wire::mtp3::{PointCode, Variant};
use sigrelay_wire::sccp::{Address, RouteOn};

use crate::Tables;

/// The network that a message comes from, and the one that it goes to.
pub(crate) type Crossing = [NetworkId; 2];

#[derive(Clone, Copy)]
pub struct Converter<'t> {
    topology: &'t Topology,
    routes: &'t Routes,
    conversions: &'t [Conversion],
}

impl<'t> Converter<'t> {
    pub(crate) fn new(&Tables { topology, routes, translations, .. }: &Tables<'t>) -> Self {
        Self { topology, routes, conversions: &translations.conversions }
    }

    pub(crate) fn known_in(
        &self,
        [from, to]: Crossing,
        code: PointCode,
    ) -> Result<PointCode, Reason> {
        if self.topology[from].is_own(code) {
            return Ok(self.topology[to].point_code);
        }
        self.routes.known_in(to, from, code).ok_or(Reason::NoAlias)
    }

    /// The global title that an address has in the other network, unless that is the one that it came with.
    /// `given` is what a translation has made of it.
    pub(crate) fn title_in(
        &self,
        crossing: Crossing,
        address: &Address<'_>,
        given: Option<Title>,
    ) -> Result<Option<Title>, Reason> {
        let [from_ansi, to_ansi] = crossing.map(|id| self.topology[id].variant == Variant::Ansi);
        let Some(own) = address.global_title().filter(|_| from_ansi != to_ansi) else {
            return Ok(given);
        };
        let (nature, digits) = match given {
            Some(title @ (nature, _)) if to_ansi || nature.gti <= 2 => title,
            // An ANSI network also carries addresses in ITU's form.
            None if to_ansi || address.is_ansi() => (
                own.nature,
                own.digits.filter(|_| !address.has_long_title()).ok_or(Reason::Unconvertible)?,
            ),
            _ => return Ok(given),
        };
        let new = Conversion::apply(self.conversions, to_ansi, nature, digits);
        new.map(Some).ok_or(Reason::Unconvertible)
    }

    /// A point code that has no alias is left out, unless the address is routed on it.
    pub fn address_in<'b>(
        &self,
        crossing: Crossing,
        address: &Address<'b>,
        buffer: &'b mut [u8; 16],
    ) -> Result<Address<'b>, Reason> {
        let mut new =
            Address { point_code: None, ..address.in_network(self.topology[crossing[1]].variant) };
        if let Some((nature, digits)) = self.title_in(crossing, address, None)? {
            new = new.with_title(nature, digits, buffer);
        }
        match address.point_code.map(|code| self.known_in(crossing, code)) {
            Some(Ok(code)) => new.set_point_code(code),
            Some(Err(reason)) if address.route_on == RouteOn::Ssn => return Err(reason),
            _ => {}
        }
        Ok(new)
    }

    /// The calling party address of a message that this node relays into another network. Q.714 2.7.5.1 b:
    /// a point code means nothing there, unless it has an alias.
    pub(crate) fn calling_in<'b>(
        &self,
        crossing: Crossing,
        opc: PointCode,
        address: &Address<'b>,
        buffer: &'b mut [u8; 16],
    ) -> Result<Address<'b>, Reason> {
        let code = address.point_code.unwrap_or(opc);
        let is_named = address.route_on == RouteOn::Ssn
            && self.routes.known_in(crossing[1], crossing[0], code).is_some()
            || address.gti == 0 && self.topology[crossing[0]].is_own(code);
        let address = match is_named {
            true => Address { point_code: Some(code), ..*address },
            false => Address { route_on: RouteOn::GlobalTitle, point_code: None, ..*address },
        };
        address.check().map_err(|_| Reason::CallingAddress)?;
        self.address_in(crossing, &address, buffer)
    }
}
