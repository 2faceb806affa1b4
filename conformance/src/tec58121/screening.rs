//! Test 6: screening. The node has the rules of examples/conform/node.toml on C's linkset alone, and
//! sends what they discard to an offline system behind B.

use serde::Deserialize;
use sigrelay_wire::ber::encode;
use sigrelay_wire::mtp3::{Label, PointCode, Reach, Si, Signal, Sls, Variant};
use sigrelay_wire::sccp::{
    Form, Management, Nature, Party, RouteOn, Service, Ssn, Status, Title, Unitdata,
};
use sigrelay_wire::tcap;

use super::chart::{Chart, Step, Stop, ms, require};
use super::neighbours::C;
use crate::Verdict;
use crate::site::{Code, point_codes};

/// The `[screening]` table of the parameters.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Values<P> {
    offline: P,
    allowed_origin: P,
    barred_origin: P,
    limited_origin: P,
    barred_destination: P,
    unlisted_destination: P,
    title: String,
    guarded_title: String,
}

impl Values<Code> {
    pub(super) fn checked(self, variant: Variant) -> anyhow::Result<Values<PointCode>> {
        let Self { title, guarded_title, .. } = &self;
        anyhow::ensure!(
            [title, guarded_title].iter().all(|digits| Title::new(Nature::E164, digits).is_some()),
            "a global title in [screening] is not digits"
        );
        let given = [
            &self.offline,
            &self.allowed_origin,
            &self.barred_origin,
            &self.limited_origin,
            &self.barred_destination,
            &self.unlisted_destination,
        ];
        let [
            offline,
            allowed_origin,
            barred_origin,
            limited_origin,
            barred_destination,
            unlisted_destination,
        ] = point_codes(variant, given)?;
        let Self { title, guarded_title, .. } = self;
        Ok(Values {
            offline,
            allowed_origin,
            barred_origin,
            limited_origin,
            barred_destination,
            unlisted_destination,
            title,
            guarded_title,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expected {
    Allowed,
    /// On C's linkset, and not on B's.
    Blocked,
    /// With no more to check: it could not come from B, or no other node may be given it.
    Withheld,
}
use Expected::{Allowed, Blocked, Withheld};

struct Prober<'c, 'p> {
    chart: &'c mut Chart<'p>,
    values: &'p Values<PointCode>,
    /// From C to B.
    usual: Label,
}

const RELEASE_COMPLETE: &[u8] = &[1, 0, 0x10, 0];
const INITIAL_ADDRESS: &[u8] =
    &[1, 0, 0x01, 0x00, 0x20, 0x01, 0x0a, 0x00, 2, 0, 4, 0x04, 0x10, 0x99, 0x09];
const UPDATE_LOCATION: u8 = 2;

/// A Begin that invokes a MAP operation.
fn begin(operation: u8) -> Vec<u8> {
    let invoke = encode(tcap::INVOKE, &[&[2, 1, 1, 2, 1, operation]]);
    encode(
        tcap::BEGIN,
        &[&encode(tcap::ORIGINATING_ID, &[&[6]]), &encode(tcap::COMPONENTS, &[&invoke])],
    )
}

fn titled(digits: &str, tt: u8, ssn: u8) -> Party {
    Party {
        title: Title::new(Nature { tt, ..Nature::E164 }, digits),
        ssn: Some(Ssn(ssn)),
        ..Party::default()
    }
}

impl<'c, 'p> Prober<'c, 'p> {
    fn begin(chart: &'c mut Chart<'p>) -> Step<Self> {
        let (p, why) =
            (chart.p, "it needs screening rules, and the parameters have no [screening]");
        let values = p.screening.as_ref().ok_or(Stop(Verdict::Skipped, why.into()))?;
        chart.begin(&[0])?;
        chart.own.probed = Some(Vec::new());
        Ok(Self {
            chart,
            values,
            usual: Label {
                opc: p.c,
                dpc: p.b,
                si: Si::ISUP,
                ni: p.indicator,
                priority: 0,
                sls: Sls(0),
            },
        })
    }

    /// The DPC of each message that comes of this one, and whether its data is unchanged.
    fn send(&mut self, link: usize, label: Label, data: &[u8]) -> Step<Vec<(PointCode, bool)>> {
        self.chart.own.send(link, (label, data.into()));
        self.chart.wait(ms(200))?;
        let arrived = self.chart.own.probed.replace(Vec::new()).unwrap_or_default();
        Ok(arrived.into_iter().map(|(label, got)| (label.dpc, got == data)).collect())
    }

    fn probe(&mut self, what: &str, expected: Expected, label: Label, data: &[u8]) -> Step {
        let (p, offline) = (self.chart.p, self.values.offline);
        let goes_on = |arrived: &[(PointCode, bool)], dpc| match *arrived {
            [(to, _)] if dpc == p.node => to != offline,
            _ => arrived == [(dpc, true)],
        };
        let arrived = self.send(C, label, data)?;
        match expected {
            Allowed => require(goes_on(&arrived, label.dpc), format!("{what} is not let through")),
            _ if arrived.iter().any(|&(to, _)| to != offline) => {
                require(false, format!("{what} is not blocked"))
            }
            Withheld => Ok(()),
            Blocked => {
                require(
                    arrived == [(offline, true)],
                    format!("{what} does not reach the offline system"),
                )?;
                let (opc, dpc) = (
                    if label.opc == p.c { p.b } else { label.opc },
                    if label.dpc == p.node { p.node } else { p.c },
                );
                let arrived = self.send(0, Label { opc, dpc, ..label }, data)?;
                require(goes_on(&arrived, dpc), format!("{what} is blocked on another linkset too"))
            }
        }
    }

    fn unitdata(&self, form: Form, called: &Party, calling: &Party, data: &[u8]) -> Vec<u8> {
        let (variant, [mut one, mut other]) = (self.chart.p.variant, Default::default());
        let (called, calling) = (called.view(variant, &mut one), calling.view(variant, &mut other));
        let message = Unitdata {
            form,
            service: Service::Class(0),
            hops: Unitdata::MOST_HOPS,
            called,
            calling,
            data,
            options: &[],
        };
        message.to_vec().unwrap_or_default()
    }

    /// A message for the node to translate.
    fn probe_title(
        &mut self,
        what: &str,
        expected: Expected,
        (form, called, calling): (Form, &str, &Party),
    ) -> Step {
        let data = self.unitdata(form, &titled(called, 0, 6), calling, &begin(UPDATE_LOCATION));
        self.probe(
            what,
            expected,
            Label { dpc: self.chart.p.node, si: Si::SCCP, ..self.usual },
            &data,
        )
    }

    /// Each differs from a usual message in one thing.
    fn variations(
        &self,
        form: Form,
        code: PointCode,
        number: u8,
    ) -> [(&'static str, Form, Party); 5] {
        let (title, usual) = (&self.values.title, titled(&self.values.title, 0, 7));
        [
            ("a message type", form, usual.clone()),
            (
                "a calling point code",
                Form::Plain,
                Party { point_code: Some(code), ..usual.clone() },
            ),
            ("a calling subsystem", Form::Plain, titled(title, 0, number)),
            ("a calling translation type", Form::Plain, titled(title, number, 7)),
            ("a calling routing indicator", Form::Plain, Party { route_on: RouteOn::Ssn, ..usual }),
        ]
    }
}

pub(super) fn mtp(chart: &mut Chart<'_>) -> Step {
    let mut prober = Prober::begin(chart)?;
    let (p, v, usual) = (prober.chart.p, prober.values, prober.usual);
    let labels = [
        ("an allowed OPC", Allowed, Label { opc: v.allowed_origin, ..usual }),
        ("a barred OPC", Blocked, Label { opc: v.barred_origin, ..usual }),
        ("an OPC that is not listed", Blocked, Label { opc: p.unknown, ..usual }),
        ("an allowed DPC", Allowed, Label { dpc: p.beyond, ..usual }),
        ("a barred DPC", Blocked, Label { dpc: v.barred_destination, ..usual }),
        ("a DPC that is not listed", Blocked, Label { dpc: v.unlisted_destination, ..usual }),
        ("an allowed priority", Allowed, Label { priority: 1, ..usual }),
        ("a barred priority", Blocked, Label { priority: 2, ..usual }),
        ("another network indicator", Withheld, Label { ni: p.indicator ^ 2, ..usual }),
        ("a barred user part", Blocked, Label { si: Si::TUP, ..usual }),
    ];
    labels.into_iter().try_for_each(|(what, expected, label)| {
        prober.probe(what, expected, label, RELEASE_COMPLETE)
    })?;
    let signals = [
        ("a barred heading", Withheld, Signal::Transfer(Reach::Prohibited, p.beyond.into())),
        ("an allowed heading", Allowed, Signal::Controlled(p.beyond, 1)),
        ("a barred affected point code", Withheld, Signal::Controlled(v.barred_destination, 1)),
    ];
    signals.into_iter().try_for_each(|(what, expected, signal)| {
        let (label, data) = signal.emit(p.variant, p.indicator, p.c, p.b);
        prober.probe(what, expected, label, &data)
    })
}

pub(super) fn before_translation(chart: &mut Chart<'_>) -> Step {
    let mut prober = Prober::begin(chart)?;
    let (p, v) = (prober.chart.p, prober.values);
    prober.probe_title(
        "a usual message",
        Allowed,
        (Form::Plain, &v.title, &titled(&v.title, 0, 7)),
    )?;
    for (what, form, calling) in prober.variations(Form::Long, v.barred_origin, 9) {
        prober.probe_title(what, Blocked, (form, &v.title, &calling))?;
    }
    let manager = Party { route_on: RouteOn::Ssn, ssn: Some(Ssn::MANAGEMENT), ..Party::default() };
    for (expected, point_code) in [(Allowed, p.beyond), (Blocked, v.barred_destination)] {
        let message =
            Management { status: Status::Prohibited, ssn: Ssn(6), point_code }.to_vec(p.variant);
        let data = prober.unitdata(Form::Plain, &manager, &manager, &message);
        prober.probe(
            "subsystem management, by its affected point code,",
            expected,
            Label { si: Si::SCCP, ..prober.usual },
            &data,
        )?;
    }
    Ok(())
}

/// What is blocked when it is translated by the guarded global title is allowed for the other one.
pub(super) fn after_translation(chart: &mut Chart<'_>) -> Step {
    let mut prober = Prober::begin(chart)?;
    let v = prober.values;
    prober.probe_title(
        "a usual message",
        Allowed,
        (Form::Plain, &v.guarded_title, &titled(&v.title, 0, 7)),
    )?;
    for (what, form, calling) in prober.variations(Form::Extended, v.allowed_origin, 10) {
        prober.probe_title(what, Blocked, (form, &v.guarded_title, &calling))?;
        if calling.route_on == RouteOn::GlobalTitle {
            prober.probe_title(what, Allowed, (form, &v.title, &calling))?;
        }
    }
    Ok(())
}

pub(super) fn map(chart: &mut Chart<'_>) -> Step {
    let mut prober = Prober::begin(chart)?;
    let (v, party) = (prober.values, titled(&prober.values.title, 0, 8));
    let operations = [
        ("updateLocation", UPDATE_LOCATION, Allowed),
        ("insertSubscriberData", 7, Allowed),
        ("sendAuthenticationInfo", 56, Allowed),
        ("mt-ForwardSM", 44, Blocked),
        ("sendRoutingInfoForSM", 45, Blocked),
        ("mo-ForwardSM", 46, Blocked),
    ];
    for (name, operation, expected) in operations {
        let (data, label) = (
            prober.unitdata(Form::Plain, &party, &party, &begin(operation)),
            Label { si: Si::SCCP, ..prober.usual },
        );
        prober.probe(
            &format!("{name} from the limited OPC"),
            expected,
            Label { opc: v.limited_origin, ..label },
            &data,
        )?;
        prober.probe(
            &format!("{name} from another OPC"),
            Allowed,
            Label { opc: v.allowed_origin, ..label },
            &data,
        )?;
    }
    Ok(())
}

pub(super) fn isup(chart: &mut Chart<'_>) -> Step {
    let mut prober = Prober::begin(chart)?;
    let (v, usual) = (prober.values, prober.usual);
    let limited = Label { opc: v.limited_origin, ..usual };
    prober.probe(
        "IAM from an allowed OPC",
        Allowed,
        Label { opc: v.allowed_origin, ..usual },
        INITIAL_ADDRESS,
    )?;
    prober.probe("IAM from the limited OPC", Blocked, limited, INITIAL_ADDRESS)?;
    prober.probe("RLC from the limited OPC", Allowed, limited, RELEASE_COMPLETE)?;
    prober.probe(
        "IAM from the limited OPC to another DPC",
        Allowed,
        Label { dpc: prober.chart.p.beyond, ..limited },
        INITIAL_ADDRESS,
    )
}
