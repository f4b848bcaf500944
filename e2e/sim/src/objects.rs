//! Clients' calls, started and awaited.

use std::time::Duration;

use shoal_client_core::{Call, CallError, CallId};
use shoal_map::Version;
use shoal_protocol::client::{Answer, Condition, KeyRange, Op, Patch, Position, Refusal, Write};
use shoal_protocol::object::{Attributes, ByteRange, ObjectId, ObjectName};
use shoal_protocol::pg::RequestId;

use crate::world::{Input, Node};
use crate::{Cluster, POOL};

/// Far longer than any wait, so that a stuck call fails its scenario instead of timing out.
const TIMEOUT: Duration = Duration::from_secs(86_400);

pub type CallResult = Result<Answer, CallError>;

/// A call that has been started.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    client: usize,
    call: CallId,
}

pub fn put(data: impl AsRef<[u8]>) -> Write {
    Write::Put { data: data.as_ref().to_vec().into(), attributes: Attributes::new() }
}

pub fn append(data: impl AsRef<[u8]>) -> Write {
    let data = Some((Position::End, data.as_ref().to_vec().into()));
    Write::Patch(Patch { data, ..Patch::default() })
}

pub fn delete() -> Write {
    Write::Delete
}

pub fn read(name: &str) -> Op {
    Op::Read { name: object_id(name).name, range: ByteRange::ALL }
}

pub(crate) fn object_id(name: &str) -> ObjectId {
    ObjectId::head(ObjectName::new(name).expect("the name is valid"))
}

impl Cluster {
    pub fn begin(&mut self, client: usize, op: Op) -> Ticket {
        self.begin_call(client, Call { timeout: Some(TIMEOUT), ..Call::new(POOL, op) })
    }

    pub fn begin_call(&mut self, client: usize, call: Call) -> Ticket {
        self.last_call += 1;
        let (id, node) = (CallId(self.last_call), Node::Client(client as u32));
        self.world.trace(node, (id, &call));
        self.clients[client].core.start(self.world.time_at(node), id, call);
        self.clients[client].handle(&mut self.world, Input::Alarm);
        Ticket { client, call: id }
    }

    /// With a request id of its own.
    pub fn begin_write(&mut self, client: usize, name: &str, write: Write) -> Ticket {
        self.begin_write_if(client, name, Condition::default(), write)
    }

    pub fn begin_write_if(
        &mut self,
        client: usize,
        name: &str,
        condition: Condition,
        write: Write,
    ) -> Ticket {
        let id = RequestId::of_call(client as u64, self.last_call + 1);
        self.begin(client, Op::Write { name: object_id(name).name, id, condition, write })
    }

    /// The client stops waiting, and will not send the request again.
    pub fn give_up(&mut self, ticket: Ticket) {
        self.clients[ticket.client].core.cancel(ticket.call);
    }

    pub fn result(&self, ticket: Ticket) -> Option<&CallResult> {
        self.clients[ticket.client].results.get(&ticket.call).map(|(result, _)| result)
    }

    pub fn finish(&mut self, ticket: Ticket) -> CallResult {
        self.wait_for("a call to finish", |cluster| cluster.result(ticket).is_some());
        self.take_result(ticket).expect("it has finished").0
    }

    /// With the step of the world at which it came.
    pub(crate) fn take_result(&mut self, ticket: Ticket) -> Option<(CallResult, u64)> {
        self.clients[ticket.client].results.remove(&ticket.call)
    }

    pub fn write(&mut self, name: &str, write: Write) -> Version {
        let ticket = self.begin_write(0, name, write);
        self.finish_write(ticket)
    }

    pub fn finish_write(&mut self, ticket: Ticket) -> Version {
        match self.finish(ticket) {
            Ok(Answer::Written { version, .. }) => version,
            other => panic!("a write gave {other:?}"),
        }
    }

    /// Writes `count` objects, each named `prefix` and a number, and holding `contents`.
    pub fn fill(&mut self, prefix: &str, count: usize, contents: &str) {
        (0..count).for_each(|number| _ = self.write(&format!("{prefix}{number}"), put(contents)));
    }

    /// `None` if the object does not exist.
    pub fn get(&mut self, name: &str) -> Option<String> {
        let ticket = self.begin(0, read(name));
        self.finish_read(ticket)
    }

    pub fn begin_read_in(&mut self, client: usize, snapshot: &str, name: &str) -> Ticket {
        let (timeout, snapshot) = (Some(TIMEOUT), Some(snapshot.into()));
        self.begin_call(client, Call { timeout, snapshot, ..Call::new(POOL, read(name)) })
    }

    pub fn get_in(&mut self, snapshot: &str, name: &str) -> Option<String> {
        let ticket = self.begin_read_in(0, snapshot, name);
        self.finish_read(ticket)
    }

    pub fn finish_read(&mut self, ticket: Ticket) -> Option<String> {
        match self.finish(ticket) {
            Ok(Answer::Read { data, .. }) => Some(String::from_utf8_lossy(&data).into_owned()),
            Err(CallError::Refused(Refusal::NotFound)) => None,
            other => panic!("a read gave {other:?}"),
        }
    }

    /// The first page of names.
    pub fn list(&mut self) -> Vec<String> {
        let ticket =
            self.begin(0, Op::List(KeyRange { prefix: String::new(), after: None, limit: 1000 }));
        match self.finish(ticket) {
            Ok(Answer::Listed(page)) => {
                page.entries.iter().map(|entry| entry.name.to_string()).collect()
            }
            other => panic!("a listing gave {other:?}"),
        }
    }
}
