//! The compatibility test (Q.714 2.5): a message that is too long for its route changes its type,
//! and is segmented (4.1.1.1) or cut short (4.1.2).

use sigrelay_counters::Reason;
use sigrelay_tables::{Choice, Topology};
use sigrelay_wire::mtp3::Label;
use sigrelay_wire::sccp::{self, Form, Segment, Service, Unitdata, option};

use crate::{Context, Origin};

/// The most data that a message of this form and with these addresses can hold.
fn room(message: &Unitdata<'_>, longest: usize) -> Option<usize> {
    let overhead = Unitdata { data: &[], ..*message }.length()?;
    longest.checked_sub(overhead).map(|room| room.min(255)).filter(|&room| room > 0)
}

pub(crate) fn send_fitted(
    topology: &Topology,
    origin: &Origin<'_>,
    (choice, label): &(Choice, Label),
    mut message: Unitdata<'_>,
    cx: &mut impl Context,
) -> Result<(), Reason> {
    let linkset = &topology[choice.linkset];
    let longest = || linkset.longest_message(topology);
    // One that came longer than this has come over broadband links, and may go on so.
    let is_narrow = || {
        linkset.narrowband
            || origin.data.len() <= sccp::longest_narrowband(topology[origin.network].variant)
    };
    let fitting = |message: &Unitdata<'_>| {
        message.length().filter(|&length| length <= longest() || !is_narrow())
    };
    let was_long = message.form == Form::Long;
    if was_long && (linkset.narrowband || fitting(&message).is_none()) {
        message.form = Form::Extended;
    }
    if !linkset.takes_xudt && message.form == Form::Extended && !message.is_segment() {
        message = Some(Unitdata { form: Form::Plain, options: &[], ..message })
            .filter(|plain| fitting(plain).is_some())
            .unwrap_or(message);
    }
    match (fitting(&message), message.service) {
        (Some(length), _) => cx.send(*choice, label, (&message, length)),
        (None, Service::Class(class)) => {
            segment(*choice, label, (message, class), (was_long, longest()), cx)?
        }
        (None, Service::Returned(_)) => truncate(*choice, label, message, longest(), cx)?,
    }
    Ok(())
}

#[cold]
fn truncate(
    choice: Choice,
    label: &Label,
    mut message: Unitdata<'_>,
    longest: usize,
    cx: &mut impl Context,
) -> Result<(), Reason> {
    let room = room(&message, longest).ok_or(Reason::TooLong)?;
    message.data = &message.data[..room.min(message.data.len())];
    cx.send(choice, label, (&message, message.length().ok_or(Reason::TooLong)?));
    Ok(())
}

#[cold]
fn segment(
    choice: Choice,
    label: &Label,
    (whole, class): (Unitdata<'_>, u8),
    (was_long, longest): (bool, usize),
    cx: &mut impl Context,
) -> Result<(), Reason> {
    if whole.is_segment() {
        return Err(Reason::TooLong);
    }
    let mut options = [0, 0, 0, 0, 0, 0, option::IMPORTANCE, 1, whole.importance().unwrap_or(0)];
    let count = if whole.importance().is_some() { options.len() } else { 6 };
    let hops = if whole.form == Form::Plain { Unitdata::MOST_HOPS } else { whole.hops };
    let plain = Unitdata { form: Form::Extended, hops, ..whole };
    let room =
        room(&Unitdata { options: &options[..count], ..plain }, longest).ok_or(Reason::TooLong)?;
    let segments = whole.data.len().div_ceil(room);
    let reference = match whole.segment() {
        _ if segments > Segment::MOST => None,
        Some(given) => Some(given.reference),
        // Q.714 4.1.1.1.2: only the origin of an LUDT chooses its reference.
        None if was_long => None,
        None => cx.segmentation_reference(),
    };
    let reference = reference.ok_or(Reason::SegmentationFailed)?;
    let in_sequence = whole.segment().map_or(class & 1 == 1, |given| given.in_sequence);
    // The first must be as long as any.
    let parts = whole.data.chunks(whole.data.len().div_ceil(segments));
    cx.originated(parts.len() - 1);
    for (at, (data, remaining)) in parts.clone().zip((0..parts.len() as u8).rev()).enumerate() {
        options[..6].copy_from_slice(
            &Segment { first: at == 0, in_sequence, remaining, reference }.parameter(),
        );
        let service = Service::Class(if at == 0 { class & 0xf0 | 1 } else { 1 });
        let part = Unitdata { service, data, options: &options[..count], ..plain };
        cx.send(choice, label, (&part, part.length().ok_or(Reason::TooLong)?));
    }
    Ok(())
}
