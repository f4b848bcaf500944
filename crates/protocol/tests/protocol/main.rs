mod codec;
mod limits;

use shoal_protocol::client::{Condition, Op, Write};
use shoal_protocol::object::ObjectName;
use shoal_protocol::pg::RequestId;

fn name() -> ObjectName {
    ObjectName::new("object").unwrap()
}

fn write(write: Write) -> Op {
    Op::Write { name: name(), id: RequestId::of_call(1, 2), condition: Condition::default(), write }
}
