//! The example in `docs/architecture.md`. It is not in the chain.

use sigrelay_tables::{Lookup, Sender, Translations};

use super::prelude::*;

/// Drops a message whose calling global title has no translation, since no answer could reach it.
pub(crate) struct ReversePath<'t>(pub(crate) &'t Translations);

impl<'t> Stage<'t> for ReversePath<'t> {
    type Lookup = Option<Lookup<'t>>;

    fn needs(&self, class: &Class) -> Option<Depth> {
        class.is_for_our_sccp().then_some(Depth::UserPart)
    }

    fn prefetch(&self, message: &mut Message, own: &mut Self::Lookup, all: &mut Fetches) -> bool {
        let title = message.sccp.calling_title().get();
        *own = title.and_then(|gt| self.0.look_up(message.network, gt.nature, gt.digits?));
        own.iter_mut().for_each(|lookup| lookup.prefetch(all));
        false
    }

    fn run(&self, _: &Message, own: &Self::Lookup, _: &mut Edit, _: &mut impl Context) -> Step {
        match own.and_then(|lookup| lookup.finish(Sender::default)) {
            Some(_) => Step::Next,
            None => Step::Drop(Reason::NoTranslation),
        }
    }
}

#[test]
fn it_is_the_manuals_and_passes_only_callers_that_have_a_translation() {
    use sigrelay_tables::{NetworkId, TableId, TranslationsBuilder};
    use sigrelay_wire::{mtp3, sccp};
    let code = include_str!("example.rs").split("\n\n").skip(3).take(5).collect::<Vec<_>>();
    assert!(include_str!("../../../../docs/architecture.md").contains(&code.join("\n\n")));
    let (mut builder, network) = (TranslationsBuilder::default(), NetworkId::default());
    let table = TableId { network, nature: sccp::Nature::E164, selection: Default::default() };
    builder.set(table, "9991".parse().unwrap(), Default::default());
    let (stage, msu) =
        (ReversePath(&builder.build()), mtp3::Msu { label: Default::default(), data: &[] });
    for (digits, step) in [(0x19, Step::Next), (0x29, Step::Drop(Reason::NoTranslation))] {
        let calling =
            sccp::Address { gti: 4, title: &[0, 0x12, 4, 0x99, digits], ..Default::default() };
        let (mut message, mut own) = (Message::new(&msu, network, None), None);
        let unitdata = sccp::Unitdata { calling, ..Default::default() };
        message.open_as(sccp::Message::Unitdata(unitdata), Depth::UserPart);
        stage.prefetch(&mut message, &mut own, &mut Fetches::default());
        assert_eq!(stage.run(&message, &own, &mut Edit::default(), &mut crate::Silent), step);
    }
}
