//! What can go wrong, and its mending.

use std::time::Duration;

use shoal_map::{Epoch, PgId};
use shoal_osd_core::Event;
use shoal_protocol::object::{ObjectId, SnapshotId};
use shoal_protocol::pg::CopyId;
use shoal_store_model::{StoreOp, Transaction};

use crate::client::Connection;
use crate::clock::Clock;
use crate::objects::object_id;
use crate::osd::Process;
use crate::world::{Input, Lane, Node};
use crate::{Backup, Cluster, POOL, Weather};

/// A new history starts this far past the epochs that were lost.
const EPOCHS_SKIPPED: u64 = 1000;

impl Cluster {
    pub fn is_running(&self, osd: u32) -> bool {
        self.core(osd).is_some()
    }

    pub fn start(&mut self, osd: u32) {
        self.osds[osd as usize].start(&mut self.world);
    }

    /// The process ends, and may lose what it had not synced.
    pub fn kill(&mut self, osd: u32) {
        self.osds[osd as usize].crash(&mut self.world);
    }

    pub fn kill_and_wait_down(&mut self, osd: u32) {
        self.kill(osd);
        self.wait_down(osd);
    }

    pub fn wait_down(&mut self, osd: u32) {
        self.wait_for("an OSD to be marked down", |cluster| !cluster.is_up(osd));
    }

    /// The OSD dies with its disk, and a new one starts in its place, at the same address and seat.
    /// Returns the new one's number.
    pub fn wipe(&mut self, osd: u32) -> u32 {
        self.kill(osd);
        let disk = &mut self.osds[osd as usize].disk;
        (disk.store, disk.used_bytes) = Default::default();
        let new = self.make_osd();
        let old = &self.osds[osd as usize];
        let place =
            (old.address.clone(), old.location.clone(), old.seat.clone(), old.disk.capacity_bytes);
        let node = &mut self.osds[new as usize];
        (node.address, node.location, node.seat, node.disk.capacity_bytes) = place;
        self.start(new);
        new
    }

    /// For a node whose process is not running. Leases allow for [`crate::MAX_DRIFT_PERCENT`].
    pub fn set_clock(&mut self, node: Node, offset: Duration, fast_by_percent: u64) {
        self.world.clocks.insert(node, Clock { offset, fast_by_percent });
    }

    /// The OSD asks to be marked down, as on SIGTERM.
    pub fn ask_to_stop(&mut self, osd: u32) {
        // A signal for a process that has ended must not reach the next one.
        let input = if self.is_running(osd) { Input::Osd(Event::Stop) } else { Input::Alarm };
        self.world.soon(Node::Osd(osd), input);
    }

    pub fn freeze(&mut self, osd: u32) {
        self.with_process(osd, |process| _ = process.frozen.get_or_insert_default());
    }

    pub fn is_frozen(&self, osd: u32) -> bool {
        self.osds[osd as usize].process.as_ref().is_some_and(|process| process.frozen.is_some())
    }

    pub fn thaw(&mut self, osd: u32) {
        let waiting = self.with_process(osd, |process| process.frozen.take()).flatten();
        for input in waiting.into_iter().flatten() {
            self.osds[osd as usize].handle(&mut self.world, input);
        }
    }

    /// While it is stalled, the disk syncs nothing, and a crash loses all that waits.
    pub fn stall_disk(&mut self, osd: u32, is_stalled: bool) {
        self.with_process(osd, |process| process.is_disk_stalled = is_stalled);
        self.world.soon(Node::Osd(osd), Input::Alarm);
    }

    /// This copy's data will fail its checksum.
    pub fn damage(&mut self, osd: u32, name: &str) {
        let (copy, object) = self.locate(osd, name);
        assert!(
            self.osds[osd as usize].disk.store.damage(copy, &object),
            "osd.{osd} has no data of {name}"
        );
    }

    /// The damage turns out to have been a passing fault.
    pub fn undo_damage(&mut self, osd: u32, name: &str) {
        let (copy, object) = self.locate(osd, name);
        self.osds[osd as usize].disk.store.undo_damage(copy, &object);
    }

    /// A clone goes by its label.
    fn locate(&self, osd: u32, name: &str) -> (CopyId, ObjectId) {
        let (name, clone) =
            name.split_once('@').map_or((name, None), |(name, id)| (name, id.parse().ok()));
        let object = object_id(name).relative(clone.map_or(SnapshotId::HEAD, SnapshotId));
        let pool = self.map().pool_by_name(POOL).expect("it exists");
        (self.stored_copy(osd, pool.pg_of(object.hash)).expect("the OSD has the PG").id, object)
    }

    /// Changes a disk behind its OSD's back, as a bug or a disk that lies would.
    pub fn tamper(&mut self, osd: u32, pg: PgId, op: StoreOp) {
        let transaction = Transaction { copy: CopyId::whole(pg), ops: vec![op], is_standby: false };
        let disk = &mut self.osds[osd as usize].disk;
        disk.store.commit(transaction).expect("the op is possible");
        disk.measure();
    }

    /// Changes the room that the disk has, but not the OSD's weight.
    pub fn set_capacity(&mut self, osd: u32, bytes: u64) {
        self.osds[osd as usize].disk.capacity_bytes = bytes;
        self.world.soon(Node::Osd(osd), Input::Alarm);
    }

    pub fn used_bytes(&self, osd: u32) -> u64 {
        self.osds[osd as usize].disk.used_bytes
    }

    pub fn lose_peer_messages(&mut self, share: f64) {
        self.world.weather.lost = share;
    }

    pub fn set_weather(&mut self, weather: Weather) {
        self.world.weather = weather;
    }

    /// What `from` sends to `to` on its present connections is held up for this long.
    pub fn delay(&mut self, from: Node, to: Node, delay: Duration) {
        let connections = self.connections_between(from.min(to), from.max(to));
        for lane in connections.into_iter().map(Connection::lane).chain([Lane::Data]) {
            self.world.hold_up(from, to, lane, delay);
        }
    }

    /// Nothing passes from `from` to `to`, and neither is told.
    pub fn cut_one_way(&mut self, from: Node, to: Node) {
        self.world.cuts.insert((from, to));
    }

    pub fn cut(&mut self, a: Node, b: Node) {
        self.cut_one_way(a, b);
        self.cut_one_way(b, a);
    }

    /// Cuts the OSD off from the monitors and the other OSDs, but not from clients.
    pub fn isolate(&mut self, osd: u32) {
        for other in (0..self.osds.len() as u32).filter(|&other| other != osd) {
            self.cut(Node::Osd(osd), Node::Osd(other));
        }
        self.cut(Node::Osd(osd), Node::Monitor);
    }

    /// Mends every cut. The connections that crossed one are made anew.
    pub fn mend(&mut self) {
        for (a, b) in std::mem::take(&mut self.world.cuts) {
            self.reconnect(a, b);
        }
    }

    pub fn stop_monitors(&mut self) {
        self.monitor.stop(&mut self.world);
    }

    /// With a new leader, which knows only what was committed.
    pub fn start_monitors(&mut self) {
        self.monitor.stop(&mut self.world);
        self.monitor.orphan = None;
        self.elect();
    }

    /// With a new leader, under which the old one's last proposal commits after all. False if it
    /// had none under way.
    pub fn fail_over(&mut self) -> bool {
        self.monitor.stop(&mut self.world);
        self.elect();
        let Some(command) = self.monitor.orphan.take() else { return false };
        self.world.deliver(Node::Monitor, Node::Monitor, Lane::Data, Input::Inherited(command));
        true
    }

    pub fn back_up_monitors(&self) -> Backup {
        self.monitor.back_up()
    }

    /// The quorum is lost for good, and a new one forms from an older state. Every OSD is then
    /// down, with `noup` and `noout` set.
    pub fn restore_monitors(&mut self, backup: &Backup) {
        self.monitor.stop(&mut self.world);
        self.monitor.restore(backup, Epoch(self.map().epoch().0 + EPOCHS_SKIPPED));
        self.elect();
    }

    fn elect(&mut self) {
        self.monitor.elect(self.world.time_at(Node::Monitor));
        let osds = (0..self.osds.len() as u32).map(Node::Osd);
        for node in osds.chain((0..self.clients.len() as u32).map(Node::Client)) {
            self.reconnect(Node::Monitor, node);
        }
    }

    /// The connections between the two break, and are made anew.
    pub fn reconnect(&mut self, a: Node, b: Node) {
        let (a, b) = (a.min(b), a.max(b));
        let input = match (a, b) {
            (Node::Monitor, Node::Osd(_)) => Input::Osd(Event::MonitorConnected),
            (Node::Monitor, _) => Input::Client(shoal_client_core::Event::MonitorConnected),
            (Node::Osd(first), Node::Osd(second)) => {
                self.reconnect_peer(first, b);
                return self.reconnect_peer(second, a);
            }
            _ => {
                let connections = self.connections_between(a, b);
                return connections.into_iter().for_each(|it| it.sever(&mut self.world));
            }
        };
        self.world.deliver(a, b, Lane::Data, input);
    }

    fn reconnect_peer(&mut self, osd: u32, to: Node) {
        let peers = self.osds[osd as usize].process.iter().flat_map(|process| &process.peers);
        for (&peer, _) in peers.filter(|(_, node)| **node == to) {
            self.world.soon(Node::Osd(osd), Input::Osd(Event::PeerConnected(peer)));
        }
    }

    fn connections_between(&self, osd: Node, client: Node) -> Vec<Connection> {
        let all = self.clients.iter().flat_map(|node| node.connections.values().copied());
        all.filter(|it| (it.osd, it.client) == (osd, client)).collect()
    }

    fn with_process<R>(&mut self, osd: u32, work: impl FnOnce(&mut Process) -> R) -> Option<R> {
        self.osds[osd as usize].process.as_mut().map(work)
    }
}
