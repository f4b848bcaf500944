//! What can go wrong, and its mending.

use shoal_map::{OsdId, PgId};
use shoal_osd_core::Event;
use shoal_protocol::pg::CopyId;
use shoal_store_model::{StoreOp, Transaction};

use crate::objects::object_id;
use crate::osd::Process;
use crate::world::{Input, Lane, Node};
use crate::{Cluster, POOL};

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
        self.wait_for("an OSD to be marked down", |cluster| !cluster.map().is_up(OsdId(osd)));
    }

    /// The OSD asks to be marked down, as on SIGTERM.
    pub fn ask_to_stop(&mut self, osd: u32) {
        self.world.soon(Node::Osd(osd), Input::Osd(Event::Stop));
    }

    pub fn freeze(&mut self, osd: u32) {
        self.with_process(osd, |process| _ = process.frozen.get_or_insert_default());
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
        let object = object_id(name);
        let copy =
            CopyId::whole(self.map().pool_by_name(POOL).expect("it exists").pg_of(object.hash));
        assert!(
            self.osds[osd as usize].store.damage(copy, &object),
            "osd.{osd} has no data of {name}"
        );
    }

    /// Changes a disk behind its OSD's back, as a bug or a disk that lies would.
    pub fn tamper(&mut self, osd: u32, pg: PgId, op: StoreOp) {
        let transaction = Transaction { copy: CopyId::whole(pg), ops: vec![op] };
        self.osds[osd as usize].store.commit(transaction).expect("the op is possible");
    }

    /// Changes the room that the disk has, but not the OSD's weight.
    pub fn set_capacity(&mut self, osd: u32, bytes: u64) {
        self.osds[osd as usize].capacity_bytes = bytes;
        self.world.soon(Node::Osd(osd), Input::Alarm);
    }

    pub fn used_bytes(&self, osd: u32) -> u64 {
        self.osds[osd as usize].store.usage().bytes
    }

    pub fn lose_peer_messages(&mut self, share: f64) {
        self.world.peer_loss = share;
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
            self.reconnect(a.min(b), a.max(b));
        }
    }

    pub fn stop_monitors(&mut self) {
        self.monitor.stop(&mut self.world);
    }

    /// With a new leader, which knows only what was committed.
    pub fn start_monitors(&mut self) {
        self.monitor.stop(&mut self.world);
        self.monitor.elect(self.world.now);
        let osds = (0..self.osds.len() as u32).map(Node::Osd);
        for node in osds.chain((0..self.clients.len() as u32).map(Node::Client)) {
            self.reconnect(Node::Monitor, node);
        }
    }

    fn reconnect(&mut self, a: Node, b: Node) {
        use shoal_client_core::Event as ClientEvent;
        let inputs: Vec<Input> = match (a, b) {
            (Node::Monitor, Node::Osd(_)) => vec![Input::Osd(Event::MonitorConnected)],
            (Node::Monitor, Node::Client(_)) => vec![Input::Client(ClientEvent::MonitorConnected)],
            (Node::Osd(osd), Node::Client(client)) => {
                (self.clients[client as usize].connections.iter())
                    .filter(|connection| connection.osd.0 == osd)
                    .map(|&connection| Input::Client(ClientEvent::OsdLost(connection)))
                    .collect()
            }
            // Links between OSDs find their losses by themselves.
            _ => Vec::new(),
        };
        inputs.into_iter().for_each(|input| self.world.deliver(a, b, Lane::Data, input));
    }

    fn with_process<R>(&mut self, osd: u32, work: impl FnOnce(&mut Process) -> R) -> Option<R> {
        self.osds[osd as usize].process.as_mut().map(work)
    }
}
