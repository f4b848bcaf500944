//! Which OSD pods may be evicted.
//!
//! A drain cordons its node first. The pods there are exempted from the budget, as many as the
//! cluster can do without at once, and all others are held. With no node cordoned, a clean cluster
//! lets any one pod go. Otherwise each node has a turn, since some drains cordon nothing.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use shoal_map::OsdId;
use shoal_protocol::api::Safety;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Allowance {
    AnyOne,
    /// These pods and no other.
    Only(BTreeSet<String>),
}

#[derive(Clone, Debug, Default)]
pub(super) struct OsdPod {
    pub(super) name: String,
    /// The OSD that is up in its seat.
    pub(super) osd: Option<OsdId>,
    pub(super) node: String,
    pub(super) is_cordoned: bool,
    /// Its eviction or deletion has been accepted.
    pub(super) is_going: bool,
}

impl Allowance {
    pub(super) const NONE: Self = Self::Only(BTreeSet::new());

    /// An eviction under the old allowance may be accepted up to the moment of the change. So a
    /// step either takes away or adds, and what it adds was judged after the last taking away.
    pub(super) fn step_towards(&self, wanted: Self) -> Self {
        match (self, wanted) {
            (Self::AnyOne, Self::Only(_)) => Self::NONE,
            (Self::Only(old), Self::AnyOne) if !old.is_empty() => Self::NONE,
            (Self::Only(old), Self::Only(new)) if !old.is_subset(&new) => Self::Only(old & &new),
            (_, wanted) => wanted,
        }
    }
}

/// The pods that may go, and the reason for each candidate that may not.
///
/// Nothing tells which of several cordoned nodes is being drained, so they come first by turns.
pub(super) async fn exempt(
    pods: &[OsdPod],
    turn: usize,
    ok_to_stop: impl AsyncFn(&BTreeSet<OsdId>) -> Result<Safety>,
) -> Result<(BTreeSet<String>, Vec<String>)> {
    let mut by_node: BTreeMap<&str, Vec<&OsdPod>> = BTreeMap::new();
    let sees_cordon = pods.iter().any(|pod| pod.is_cordoned);
    for pod in pods.iter().filter(|pod| pod.is_cordoned || !sees_cordon) {
        by_node.entry(&pod.node).or_default().push(pod);
    }
    let mut nodes: Vec<_> = by_node.into_values().collect();
    let first = turn.checked_rem(nodes.len()).unwrap_or_default();
    nodes.rotate_left(first);
    nodes.truncate(if sees_cordon { usize::MAX } else { 1 });

    let going = pods.iter().filter(|pod| pod.is_going);
    let mut stopping: BTreeSet<OsdId> = going.filter_map(|pod| pod.osd).collect();
    let (mut exempt, mut held) = (BTreeSet::new(), Vec::new());
    for pod in nodes.into_iter().flatten() {
        if let Some(osd) = pod.osd.filter(|&osd| stopping.insert(osd))
            && let Safety { safe: false, reason } = ok_to_stop(&stopping).await?
        {
            stopping.remove(&osd);
            held.push(format!("{} is held: {reason}", pod.name));
        } else {
            exempt.insert(pod.name.clone());
        }
    }
    Ok((exempt, held))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pods 0 and 1 are on node a, 2 on b and 3 on c.
    fn pods(cordoned: &str) -> Vec<OsdPod> {
        let pod = |(number, node): (u32, char)| OsdPod {
            name: number.to_string(),
            osd: Some(OsdId(number)),
            node: node.to_string(),
            is_cordoned: cordoned.contains(node),
            is_going: false,
        };
        (0..).zip("aabc".chars()).map(pod).collect()
    }

    /// Every PG has a copy on each node, and needs two.
    async fn may_go(pods: &[OsdPod], turn: usize) -> String {
        let ok_to_stop = async |osds: &BTreeSet<OsdId>| {
            let nodes: BTreeSet<u32> = osds.iter().map(|osd| osd.0.max(1)).collect();
            Ok(Safety { safe: nodes.len() < 2, reason: String::new() })
        };
        exempt(pods, turn, ok_to_stop).await.unwrap().0.into_iter().collect()
    }

    fn only(pods: &str) -> Allowance {
        Allowance::Only(pods.chars().map(String::from).collect())
    }

    #[tokio::test]
    async fn one_cordoned_node_goes_whole_and_several_go_by_turns() {
        assert_eq!(may_go(&pods("a"), 1).await, "01");
        assert_eq!(may_go(&pods("ac"), 0).await, "01");
        assert_eq!(may_go(&pods("ac"), 1).await, "3");
    }

    #[tokio::test]
    async fn with_no_cordon_in_sight_each_node_has_a_turn() {
        for (turn, free) in ["01", "2", "3", "01"].into_iter().enumerate() {
            assert_eq!(may_go(&pods(""), turn).await, free);
        }
    }

    #[tokio::test]
    async fn a_pod_that_is_going_elsewhere_counts_as_stopped() {
        let mut pods = pods("a");
        pods[3].is_going = true;
        assert_eq!(may_go(&pods, 0).await, "");
        pods[1].osd = None;
        assert_eq!(may_go(&pods, 0).await, "1");
    }

    #[test]
    fn no_step_both_takes_away_and_adds() {
        assert_eq!(Allowance::AnyOne.step_towards(only("01")), only(""));
        assert_eq!(only("0").step_towards(Allowance::AnyOne), only(""));
        assert_eq!(only("01").step_towards(only("13")), only("1"));
        assert_eq!(only("1").step_towards(only("13")), only("13"));
        assert_eq!(only("").step_towards(Allowance::AnyOne), Allowance::AnyOne);
    }
}
