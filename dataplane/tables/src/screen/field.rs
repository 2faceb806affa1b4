//! What a rule can ask about: each field's name in the configuration, and the values that it has.

use std::ops::{BitAnd, BitOr, BitOrAssign};

use sigrelay_wire::map::Role;
use sigrelay_wire::{Names, cap, isup, map, mtp3, sccp, tcap};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Linkset,
    PointCode,
    /// A number up to this one, or one of the names.
    Code(u8, Names),
    /// One of the names.
    Choice(Names),
    /// Digits, which a rule matches by prefix.
    Digits,
    Context,
}

/// Declares the values of a field that has only names.
macro_rules! choices {
    ($($(#[$about:meta])* $name:ident { $($(#[$meaning:meta])* $member:ident = $text:literal,)* })*) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$meaning])* $member,)* }

        impl $name {
            const KIND: Kind = Kind::Choice(&[$((Self::$member as u8, $text),)*]);
        }

        impl From<$name> for u32 {
            #[inline]
            fn from(value: $name) -> u32 {
                value as u32
            }
        }
    )*};
}

choices! {
    /// Whether a linkset is one of the interconnect's.
    Side {
        Inside = "inside",
        Outside = "outside",
    }
    /// What an SCCP message's data is read as.
    Application {
        /// Any ITU TCAP that is not CAP.
        Map = "map",
        Cap = "cap",
        Ansi = "ansi-tcap",
        Other = "other",
    }
    /// Whose a number is.
    Owner {
        Own = "own",
        /// The network of the calling address, if that is not ours.
        Sender = "sender",
        Partner = "partner",
        Unknown = "unknown",
    }
    /// Where our subscriber is, as against the calling address.
    Location {
        Here = "here",
        Elsewhere = "elsewhere",
        Unknown = "unknown",
    }
    /// Whether our subscriber can have come from the last known place to the calling address's.
    Travel {
        Possible = "possible",
        Impossible = "impossible",
    }
}

const OCTET: Kind = Kind::Code(255, &[]);
const PLAN: Kind = Kind::Code(15, &[]);
const NATURE: Kind = Kind::Code(127, &[]);
const ROUTE_ON: Kind =
    Kind::Choice(&[(sccp::RouteOn::GlobalTitle as u8, "gt"), (sccp::RouteOn::Ssn as u8, "ssn")]);
const SERVICES: Names = &{
    let (mut names, mut at) = ([(0, ""); mtp3::Si::NAMES.len()], 0);
    while at < names.len() {
        names[at] = (mtp3::Si::NAMES[at].1.0, mtp3::Si::NAMES[at].0);
        at += 1;
    }
    names
};
const NETWORKS: Names =
    &[(0, "international"), (1, "international-spare"), (2, "national"), (3, "national-spare")];
/// By the tag's number.
const PACKAGES: Names = &[
    (tcap::UNIDIRECTIONAL & 7, "unidirectional"),
    (tcap::BEGIN & 7, "begin"),
    (tcap::END & 7, "end"),
    (tcap::CONTINUE & 7, "continue"),
    (tcap::ABORT & 7, "abort"),
];
const DIRECTIONS: Names = &[
    (map::ShortMessage::Originated as u8, "originated"),
    (map::ShortMessage::Terminated as u8, "terminated"),
];

macro_rules! fields {
    ($($member:ident $name:literal $kind:expr,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum Field { $($member,)* }

        impl Field {
            pub const ALL: &[Self] = &[$(Self::$member,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            pub const fn kind(self) -> Kind {
                match self { $(Self::$member => $kind,)* }
            }
        }
    };
}

// Sets of fields are ranges of this list. Those that are digits come last.
fields! {
    From "from" Kind::Linkset,
    Side "side" Side::KIND,
    Opc "opc" Kind::PointCode,
    Dpc "dpc" Kind::PointCode,
    Si "si" Kind::Code(15, SERVICES),
    Ni "ni" Kind::Code(3, NETWORKS),
    Priority "priority" Kind::Code(3, &[]),
    OpcOwner "opc_owner" Kind::Choice(&[(Owner::Own as u8, "own"), (Owner::Unknown as u8, "unknown")]),
    IsupType "isup_type" Kind::Code(255, isup::TYPES),
    ManagementType "management_type" Kind::Code(255, mtp3::HEADINGS),
    AffectedPointCode "affected_point_code" Kind::PointCode,
    AffectedSsn "affected_ssn" OCTET,
    ScmgType "scmg_type" Kind::Code(255, sccp::Management::TYPES),
    To "to" Kind::Linkset,
    NewDpc "new_dpc" Kind::PointCode,
    NewCallingRouteOn "new_calling_route_on" ROUTE_ON,
    NewCallingPointCode "new_calling_point_code" Kind::PointCode,
    NewCalledRouteOn "new_called_route_on" ROUTE_ON,
    NewCalledPointCode "new_called_point_code" Kind::PointCode,
    NewCalledSsn "new_called_ssn" OCTET,
    NewCalledGti "new_called_gti" PLAN,
    NewCalledTt "new_called_tt" OCTET,
    NewCalledNp "new_called_np" PLAN,
    NewCalledNai "new_called_nai" NATURE,
    CalledRouteOn "called_route_on" ROUTE_ON,
    CalledPointCode "called_point_code" Kind::PointCode,
    CalledSsn "called_ssn" OCTET,
    CalledGti "called_gti" PLAN,
    CalledTt "called_tt" OCTET,
    CalledNp "called_np" PLAN,
    CalledNai "called_nai" NATURE,
    CallingRouteOn "calling_route_on" ROUTE_ON,
    CallingPointCode "calling_point_code" Kind::PointCode,
    CallingSsn "calling_ssn" OCTET,
    CallingGti "calling_gti" PLAN,
    CallingTt "calling_tt" OCTET,
    CallingNp "calling_np" PLAN,
    CallingNai "calling_nai" NATURE,
    CallingOwner "calling_owner" Kind::Choice(&[(Owner::Own as u8, "own"), (Owner::Partner as u8, "partner"), (Owner::Unknown as u8, "unknown")]),
    SccpType "sccp_type" Kind::Code(255, sccp::TYPES),
    Application "application" Application::KIND,
    Package "package" Kind::Choice(PACKAGES),
    MapOperation "map_operation" Kind::Code(255, map::OPERATIONS),
    CapOperation "cap_operation" Kind::Code(255, cap::OPERATIONS),
    MapResult "map_result" Kind::Code(255, map::OPERATIONS),
    ShortMessage "short_message" Kind::Choice(DIRECTIONS),
    Location "location" Location::KIND,
    Travel "travel" Travel::KIND,
    ImsiOwner "imsi_owner" Owner::KIND,
    MsisdnOwner "msisdn_owner" Owner::KIND,
    SmscOwner "smsc_owner" Owner::KIND,
    VlrOwner "vlr_owner" Owner::KIND,
    MscOwner "msc_owner" Owner::KIND,
    SgsnOwner "sgsn_owner" Owner::KIND,
    HlrOwner "hlr_owner" Owner::KIND,
    Imsi "imsi_prefix" Kind::Digits,
    Msisdn "msisdn_prefix" Kind::Digits,
    Smsc "smsc_prefix" Kind::Digits,
    Vlr "vlr_prefix" Kind::Digits,
    Msc "msc_prefix" Kind::Digits,
    Sgsn "sgsn_prefix" Kind::Digits,
    Hlr "hlr_prefix" Kind::Digits,
    Context "application_context" Kind::Context,
    Calling "calling_prefix" Kind::Digits,
    Called "called_prefix" Kind::Digits,
    NewCalled "new_called_prefix" Kind::Digits,
    IsupCalling "isup_calling_prefix" Kind::Digits,
    IsupCalled "isup_called_prefix" Kind::Digits,
}

impl Field {
    /// How many fields are numbers.
    pub(super) const NUMBERS: usize = Self::Imsi as usize;

    #[inline]
    pub fn is_number(self) -> bool {
        (self as usize) < Self::NUMBERS
    }

    /// The field that stands this many places further down the list.
    #[inline]
    pub fn plus(self, places: usize) -> Self {
        Self::ALL[self as usize + places]
    }

    /// The digits of an identity, and its owner.
    #[inline]
    pub fn of_role(role: Role) -> [Self; 2] {
        [Self::Imsi, Self::ImsiOwner].map(|first| first.plus(role as usize))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fields(u128);

impl Fields {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self::span(Field::From, Field::IsupCalled);
    /// Those that every MSU has, and that can always be read.
    pub const LABEL: Self = Self::span(Field::From, Field::OpcOwner);
    pub const ISUP: Self = Self::of(&[Field::IsupType, Field::IsupCalling, Field::IsupCalled]);
    pub const MANAGEMENT: Self = Self::span(Field::ManagementType, Field::AffectedPointCode);
    pub const SCMG: Self = Self::span(Field::AffectedPointCode, Field::ScmgType);
    /// Those that are known only once the message has been translated and routed.
    pub const ONWARD: Self =
        Self::span(Field::To, Field::NewCalledNai).and(Self::of(&[Field::NewCalled]));
    pub const CALLED: Self = Self::span(Field::CalledRouteOn, Field::CalledNai);
    pub const CALLING: Self = Self::span(Field::CallingRouteOn, Field::CallingNai);
    pub const LOCATION: Self = Self::span(Field::Location, Field::Travel);
    pub const OWNERS: Self = Self::span(Field::ImsiOwner, Field::HlrOwner);
    /// Those that compare something with the calling address.
    pub const RELATIONS: Self = Self::LOCATION.and(Self::OWNERS);
    pub const ARGUMENT: Self = Self::span(Field::ShortMessage, Field::Hlr);
    pub const COMPONENT: Self = Self::span(Field::MapOperation, Field::Hlr);
    pub const TCAP: Self = Self::span(Field::Application, Field::Context);
    pub const SCCP: Self = Self::span(Field::AffectedPointCode, Field::ScmgType)
        .and(Self::span(Field::NewCallingRouteOn, Field::NewCalled));

    const fn span(first: Field, last: Field) -> Self {
        Self((2 << last as u8) - (1 << first as u8))
    }

    pub const fn of(fields: &[Field]) -> Self {
        match fields {
            [] => Self::NONE,
            [first, rest @ ..] => Self::of(rest).and(Self::span(*first, *first)),
        }
    }

    /// These and those.
    #[must_use]
    pub const fn and(self, those: Self) -> Self {
        Self(self.0 | those.0)
    }

    #[must_use]
    #[inline]
    pub const fn without(self, those: Self) -> Self {
        Self(self.0 & !those.0)
    }

    #[inline]
    pub fn has(self, field: Field) -> bool {
        self.0 >> field as u8 & 1 != 0
    }

    #[inline]
    pub fn meets(self, those: Self) -> bool {
        self.0 & those.0 != 0
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// A bit for each role whose field is among these, in the run that starts at `first`.
    #[inline]
    pub fn roles(self, first: Field) -> u8 {
        (self.0 >> first as u8) as u8 & ((1 << Role::ALL.len()) - 1)
    }

    pub fn iter(self) -> impl Iterator<Item = Field> + Clone {
        Field::ALL.iter().copied().filter(move |&field| self.has(field))
    }
}

impl From<Field> for Fields {
    #[inline]
    fn from(field: Field) -> Self {
        Self(1 << field as u8)
    }
}

impl<T: Into<Fields>> BitOr<T> for Fields {
    type Output = Self;

    #[inline]
    fn bitor(self, those: T) -> Self {
        self.and(those.into())
    }
}

impl<T: Into<Fields>> BitOrAssign<T> for Fields {
    #[inline]
    fn bitor_assign(&mut self, those: T) {
        *self = *self | those;
    }
}

impl BitAnd for Fields {
    type Output = Self;

    #[inline]
    fn bitand(self, those: Self) -> Self {
        Self(self.0 & those.0)
    }
}
