//! What a client's write comes to, given the object that it meets.

use shoal_protocol::client::{
    Condition, Patch, Position, Refusal, Write, validate_attributes, validate_end,
};
use shoal_protocol::object::{Mutation, ObjectMeta};

use super::lineage::Kept;

/// The mutation, and the object's size afterwards. `restored` is what a rollback's snapshot has.
pub(super) fn decide(
    current: Option<&ObjectMeta>,
    condition: &Condition,
    write: Write,
    restored: Option<Kept>,
) -> Result<(Mutation, u64), Refusal> {
    let version = current.map(|meta| meta.version);
    if !condition.holds(version) {
        return Err(Refusal::ConditionFailed { current: version });
    }
    match write {
        Write::Delete | Write::Patch(Patch { must_exist: true, .. }) if current.is_none() => {
            Err(Refusal::NotFound)
        }
        Write::Rollback(_) => match restored {
            Some(Kept { snapshot, version, size }) => {
                Ok((Mutation::Share { from: snapshot, version }, size.unwrap_or_default()))
            }
            None => current.map(|_| (Mutation::Delete, 0)).ok_or(Refusal::NotFound),
        },
        Write::Delete => Ok((Mutation::Delete, 0)),
        Write::Put { data, attributes } => {
            let size = data.len() as u64;
            Ok((Mutation::Replace { data, attributes }, size))
        }
        Write::Patch(Patch { data, remove_attributes, set_attributes, omap, .. }) => {
            let (mut size, mut attributes) = current
                .map(|meta| (meta.whole_size(), meta.attributes.clone()))
                .unwrap_or_default();
            for name in &remove_attributes {
                attributes.remove(name);
            }
            attributes.extend(set_attributes);
            validate_attributes(&attributes)?;
            let write = data.map(|(position, data)| match position {
                Position::Offset(offset) => (offset, data),
                Position::End => (size, data),
            });
            if let Some((offset, data)) = &write {
                size = size.max(validate_end(*offset, data)?);
            }
            Ok((Mutation::Patch { write, attributes, omap }, size))
        }
    }
}
