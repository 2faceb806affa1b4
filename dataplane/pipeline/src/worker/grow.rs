//! Links that join a running worker, and leave it.

use std::sync::Arc;

use sigrelay_tables::{LinkId, LinksetId, Topology};
use sigrelay_time::Time;

use super::Core;
use super::directory::Directory;
use super::link::Link;
use super::linkset::{Linkset, Member};
use super::queue::Queue;
use crate::{Retrieval, Shared, Tables};

/// All that a worker needs for a new topology, made by another thread. It comes back with what the
/// worker has no more use for.
pub struct Growth {
    topology: Arc<Topology>,
    directory: Arc<Directory>,
    /// For the old links and the new.
    room: Vec<Link>,
    joining: Vec<Link>,
    /// Small ones, for the slots of those that have left.
    tombstones: Vec<Link>,
    linksets: Vec<(LinksetId, Option<Box<Linkset>>)>,
}

impl Growth {
    /// One for each worker. `next` has the topology that follows `old`.
    pub fn plan(
        old: &Topology,
        next: &Shared,
        mut seed: impl FnMut() -> [u8; 32],
    ) -> Vec<Box<Self>> {
        let (topology, directory) = (&next.topology, Arc::new(Directory::new(next)));
        let joining = Vec::from_iter(
            topology
                .each_link()
                .skip_while(|(id, _)| id.index() < old.links.len())
                .map(|(id, _)| id),
        );
        let leaving = old.leaving(topology);
        let plan = |worker| {
            let mut links = |ids: &[LinkId]| {
                ids.iter()
                    .filter(|&&id| topology[id].worker == worker)
                    .map(|&id| Link::new(next, id, seed()))
                    .collect()
            };
            let linksets = topology
                .each_linkset()
                .filter(|(id, one)| id.index() >= old.linksets.len() && one.worker == worker);
            let new = |linkset| {
                Box::new(Linkset::new(linkset, &directory, || Queue::new(next.queue_size)))
            };
            Box::new(Self {
                topology: topology.clone(),
                directory: directory.clone(),
                room: Vec::with_capacity(
                    topology.links.iter().filter(|link| link.worker == worker).count(),
                ),
                joining: links(&joining),
                tombstones: links(&leaving),
                linksets: linksets.map(|(id, linkset)| (id, Some(new(linkset)))).collect(),
            })
        };
        (0..topology.workers).map(plan).collect()
    }
}

impl Core {
    /// The links that leave have been [closed](Core::close) in an earlier turn.
    #[cold]
    pub(super) fn grow(&mut self, growth: &mut Growth) {
        std::mem::swap(&mut self.directory, &mut growth.directory);
        for tombstone in &mut growth.tombstones {
            let slot = usize::from(self.slot(tombstone.adaptation.link));
            tombstone.dirty = self.links[slot].dirty;
            std::mem::swap(&mut self.links[slot], tombstone);
            self.deadlines.set(slot, Time::NEVER);
        }
        growth.joining.iter().for_each(|link| self.deadlines.push(link.association.deadline()));
        growth.room.append(&mut self.links);
        growth.room.append(&mut growth.joining);
        std::mem::swap(&mut self.links, &mut growth.room);
        for (id, linkset) in &mut growth.linksets {
            self.linksets[id.index()] = linkset.take();
        }
        for (id, linkset) in growth.topology.each_linkset() {
            let Some(own) = &mut self.linksets[id.index()] else { continue };
            for (at, link) in linkset.links.iter().enumerate() {
                let new =
                    Member { slot: self.directory.by_link[link.index()].slot, ..Member::default() };
                match own.members.get_mut(at) {
                    Some(member) if member.slot == new.slot => {}
                    Some(member) => *member = new,
                    None => own.members.push(new),
                }
            }
        }
    }

    /// Ends a link's association for good.
    #[cold]
    pub(super) fn close(&mut self, tables: &Tables<'_>, slot: u16, aborts: bool) {
        let association = &mut self.links[usize::from(slot)].association;
        if aborts {
            association.abort(self.now, &mut self.ports);
        } else {
            association.shut_down(self.now, &mut self.ports);
        }
        self.touch(slot);
        self.take_news(tables, slot);
        self.replan_all(tables, slot, |_| {});
        if aborts {
            self.retrieve_from(tables, slot, Retrieval::Flush);
        }
    }
}
