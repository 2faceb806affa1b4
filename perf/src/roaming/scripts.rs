//! Each kind of dialogue, as the messages that make it up.

use super::operations as op;
use super::tcap::Package::{self, Begin, Continue, End};
use super::tcap::{self, Component, Context, Operation, empty_result, invoke, result};
use super::template::{Field, Template};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Authentication,
    LocationUpdate,
    /// sendRoutingInfoForSM, and then mt-ForwardSM.
    TerminatedSms,
    OriginatedSms,
    CamelCall,
    Ussd,
    IsupCall,
    /// These two are never lawful from a partner.
    AnyTimeInterrogation,
    ProvideSubscriberInfo,
}

/// What decides the octets of a dialogue's messages, apart from its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Variety {
    pub(super) kind: Kind,
    /// Of MAP, where there is a choice.
    pub(super) version: u8,
    /// Whether components that could go apart share a message.
    pub(super) is_bundled: bool,
    pub(super) is_indefinite: bool,
}

/// Whose number an address holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Opener,
    Answerer,
    Msisdn,
    MobileGlobalTitle,
    PreviousVlr,
}

/// An address, with its subsystem number (TS 23.003 8).
pub(super) type Address = (Role, u8);

const VLR: Address = (Role::Opener, 7);
const PREVIOUS_VLR: Address = (Role::PreviousVlr, 7);
const HLR: Address = (Role::Answerer, 6);
const HLR_BY_IMSI: Address = (Role::MobileGlobalTitle, 6);
const HLR_BY_MSISDN: Address = (Role::Msisdn, 6);
/// An MSC or a short message centre.
const OPENING_MSC: Address = (Role::Opener, 8);
const ANSWERING_MSC: Address = (Role::Answerer, 8);
const SSF: Address = (Role::Opener, 146);
const SCF: Address = (Role::Answerer, 146);

/// One message.
pub(super) struct Step {
    pub(super) calling: Address,
    pub(super) called: Address,
    /// Which of the dialogue's TCAP transactions it is of: 0 or 1.
    pub(super) transaction: u8,
    pub(super) template: Template,
}

impl Step {
    /// The end that sends it: 0 for the opener's side, and 1 for the other.
    pub(super) fn end(&self) -> usize {
        usize::from(self.calling.0 == Role::Answerer)
    }
}

pub(super) struct Script {
    pub(super) variety: Variety,
    pub(super) steps: Vec<Step>,
    transaction: u8,
}

impl Script {
    pub(super) fn new(variety: Variety) -> Self {
        let mut script = Self { variety, steps: Vec::new(), transaction: 0 };
        let version = variety.version;
        match variety.kind {
            Kind::Authentication => {
                let context = Context(14, version);
                script.begin(VLR, HLR_BY_IMSI, context, op::send_authentication_info(version));
                script.accept_and_end(
                    HLR,
                    VLR,
                    context,
                    &[result(1, op::authentication_sets(version))],
                );
            }
            Kind::LocationUpdate => script.location_update(),
            Kind::TerminatedSms => script.terminated_sms(),
            Kind::OriginatedSms => {
                let context = Context(21, version);
                script.begin(OPENING_MSC, ANSWERING_MSC, context, op::mo_forward_sm(version));
                script.accept_and_end(ANSWERING_MSC, OPENING_MSC, context, &[empty_result(1)]);
            }
            Kind::CamelCall => script.camel_call(),
            Kind::Ussd => script.ussd(),
            Kind::IsupCall => {
                // ISUP has no SCCP addresses. These only tell the direction.
                let (forward, backward) =
                    ([OPENING_MSC, ANSWERING_MSC], [ANSWERING_MSC, OPENING_MSC]);
                let directions = [forward, backward, backward, forward, backward];
                for (message, [from, to]) in op::isup_call().iter().zip(directions) {
                    script.add(from, to, message);
                }
            }
            Kind::AnyTimeInterrogation => script.begin(
                (Role::Opener, 147),
                HLR_BY_MSISDN,
                Context(29, 3),
                op::any_time_interrogation(),
            ),
            Kind::ProvideSubscriberInfo => script.begin(
                (Role::Opener, 6),
                (Role::Answerer, 7),
                Context(28, 3),
                op::provide_subscriber_info(),
            ),
        }
        script
    }

    fn add(&mut self, calling: Address, called: Address, message: &[u8]) {
        let (transaction, template) = (self.transaction, Template::new(message));
        self.steps.push(Step { calling, called, transaction, template });
    }

    fn send(
        &mut self,
        from: Address,
        to: Address,
        package: Package,
        dialogue: &[u8],
        components: &[Component],
    ) {
        self.add(
            from,
            to,
            &tcap::message(package, dialogue, components, self.variety.is_indefinite),
        );
    }

    fn begin(&mut self, from: Address, to: Address, context: Context, operation: Operation) {
        self.send(from, to, Begin, &context.request(), &[invoke(1, operation)]);
    }

    fn accept_and_end(
        &mut self,
        from: Address,
        to: Address,
        context: Context,
        components: &[Component],
    ) {
        self.send(from, to, End, &context.response(), components);
    }

    fn location_update(&mut self) {
        let version = self.variety.version;
        let (update, cancellation) = (Context(1, version), Context(2, version));
        self.begin(VLR, HLR_BY_IMSI, update, op::update_location(version));
        self.transaction = 1;
        self.begin(HLR, PREVIOUS_VLR, cancellation, op::cancel_location(version));
        self.accept_and_end(PREVIOUS_VLR, HLR, cancellation, &[empty_result(1)]);
        self.transaction = 0;
        let data = [invoke(2, op::insert_profile()), invoke(3, op::insert_services())];
        let results = [2, 3].map(|id| result(id, op::inserted()));
        let (together, mut dialogue) =
            (if self.variety.is_bundled { 2 } else { 1 }, update.response());
        for (data, results) in data.chunks(together).zip(results.chunks(together)) {
            self.send(HLR, VLR, Continue, &std::mem::take(&mut dialogue), data);
            self.send(VLR, HLR, Continue, &[], results);
        }
        self.send(HLR, VLR, End, &[], &[result(1, op::location_updated())]);
    }

    fn terminated_sms(&mut self) {
        let version = self.variety.version;
        let (gateway, relay) = (Context(20, version), Context(25, version));
        let mut answer = vec![result(1, op::routing_info_for_sm())];
        answer.extend(self.variety.is_bundled.then(|| invoke(2, op::inform_service_centre())));
        self.begin(OPENING_MSC, HLR_BY_MSISDN, gateway, op::send_routing_info_for_sm());
        self.accept_and_end(HLR, OPENING_MSC, gateway, &answer);
        self.transaction = 1;
        self.begin(OPENING_MSC, ANSWERING_MSC, relay, op::mt_forward_sm(version));
        self.accept_and_end(ANSWERING_MSC, OPENING_MSC, relay, &[empty_result(1)]);
    }

    /// A prepaid call, which is answered and then cleared by the caller.
    fn camel_call(&mut self) {
        let context = Context(50, 1);
        let instructions = [
            invoke(1, op::request_report_bcsm_event()),
            invoke(2, op::apply_charging()),
            invoke(3, op::continue_call()),
        ];
        let reports = [
            invoke(3, op::apply_charging_report()),
            invoke(4, op::event_report_bcsm(op::DISCONNECT)),
        ];
        self.begin(SSF, SCF, context, op::initial_dp());
        self.send(SCF, SSF, Continue, &context.response(), &instructions);
        self.send(SSF, SCF, Continue, &[], &[invoke(2, op::event_report_bcsm(op::ANSWER))]);
        self.send(SSF, SCF, Continue, &[], &reports);
        self.send(SCF, SSF, End, &[], &[invoke(4, op::continue_call())]);
    }

    /// A menu, and a choice from it.
    fn ussd(&mut self) {
        let context = Context(19, 2);
        let open =
            context.request_with(&[&op::subscriber_reference(), &op::address(0x81, Field::Opener)]);
        let (outer, inner) = (op::PROCESS_USSD_REQUEST, op::USSD_REQUEST);
        let menu = invoke(2, op::ussd(inner, "1 Balance, 2 Bundles"));
        self.send(VLR, HLR, Begin, &open, &[invoke(1, op::ussd(outer, "*100#"))]);
        self.send(HLR, VLR, Continue, &context.response(), &[menu]);
        self.send(VLR, HLR, Continue, &[], &[result(2, op::ussd(inner, "1"))]);
        self.send(HLR, VLR, End, &[], &[result(1, op::ussd(outer, "Your balance is 12.34"))]);
    }
}
