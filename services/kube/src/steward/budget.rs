//! Keeps the OSDs' PodDisruptionBudget in step with what the cluster can do without.
//!
//! The exempt pods are named in the budget's own selector. So one versioned update changes
//! everything, and several stewards cannot undo each other unseen.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, PostParams};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::{Value, json};
use shoal_map::OsdId;
use shoal_metrics::IntCounter;
use shoal_protocol::api::{OsdMapView, Status};
use tokio::time::{sleep, timeout};

use super::drains::{self, Allowance, OsdPod};
use crate::Remarks;

const POD_NAME_LABEL: &str = "statefulset.kubernetes.io/pod-name";
const BUSY_INTERVAL: Duration = Duration::from_millis(500);
/// While any one pod may go, Kubernetes itself holds the second.
const IDLE_INTERVAL: Duration = Duration::from_secs(2);
/// `kubectl drain` tries again every five seconds.
const TURN: Duration = Duration::from_secs(15);
/// An exemption must not outlive what it rests on by more than this.
const JUDGING_TIMEOUT: Duration = Duration::from_secs(8);

struct Keeper<'a> {
    shoal: &'a shoal_admin::Api,
    client: &'a Client,
    name: &'a str,
    kind: ApiResource,
    /// The labels that the OSDs' pods have in common.
    selector: BTreeMap<String, String>,
    /// With no spec.
    blank: DynamicObject,
}

pub(super) async fn keep(
    shoal: &shoal_admin::Api,
    client: &Client,
    osd_set: &str,
    failures: IntCounter,
) {
    let mut remarks = Remarks::default();
    let mut keeper = None;
    loop {
        // By the wall clock, so that several stewards agree.
        let turn = (UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / TURN.as_secs()) as usize;
        let mut step = async || match &keeper {
            Some(keeper) => Keeper::step(keeper, turn).await,
            None => keeper.insert(Keeper::new(shoal, client, osd_set).await?).step(turn).await,
        };
        let result = step().await;
        let is_idle = matches!(result, Ok((Allowance::AnyOne, _)));
        match result {
            Ok((_, account)) => remarks.note(account),
            Err(error) => {
                // The StatefulSet, which owns the budget, may have been made anew.
                keeper = None;
                failures.inc();
                remarks.warn(format!("cannot keep the disruption budget: {error:#}"));
            }
        }
        sleep(if is_idle { IDLE_INTERVAL } else { BUSY_INTERVAL }).await;
    }
}

impl<'a> Keeper<'a> {
    async fn new(shoal: &'a shoal_admin::Api, client: &'a Client, name: &'a str) -> Result<Self> {
        let set = Api::<StatefulSet>::default_namespaced(client.clone()).get(name).await?;
        let version = match client.list_api_group_resources("policy/v1").await {
            Err(kube::Error::Api(status)) if status.code == 404 => "v1beta1",
            found => found.map(|_| "v1")?,
        };
        let kind = GroupVersionKind::gvk("policy", version, "PodDisruptionBudget");
        let kind = ApiResource::from_gvk(&kind);
        let selector = set.spec.as_ref().and_then(|spec| spec.selector.match_labels.clone());
        let selector = selector.context("the StatefulSet selects its pods by no label")?;
        let mut blank = DynamicObject::new(name, &kind);
        blank.labels_mut().extend(selector.clone());
        blank.owner_references_mut().extend(set.owner_ref(&()));
        Ok(Self { shoal, client, name, kind, selector, blank })
    }

    /// Gives what the budget now allows, and an account of that for the log.
    async fn step(&self, turn: usize) -> Result<(Allowance, String)> {
        let budgets =
            Api::<DynamicObject>::default_namespaced_with(self.client.clone(), &self.kind);
        let Some(mut budget) = budgets.get_opt(self.name).await? else {
            let budget = self.blank.clone().data(json!({"spec": self.spec(&Allowance::NONE)}));
            budgets.create(&PostParams::default(), &budget).await?;
            return Ok((Allowance::NONE, "the disruption budget is made".to_owned()));
        };
        let judged = timeout(JUDGING_TIMEOUT, self.judge(&budget.data, turn)).await;
        let (wanted, account) = (judged.context("no answer in time").flatten())
            .unwrap_or_else(|error| (Allowance::NONE, format!("every OSD is held: {error:#}")));
        let next = allowance_in(&budget.data["spec"]).step_towards(wanted);
        let spec = self.spec(&next);
        let differs = |field: &str| budget.data["spec"][field] != spec[field];
        if differs("selector") || differs("maxUnavailable") {
            budget.data["spec"] = spec;
            // A conflict means that an eviction was accepted meanwhile, or that a count changed.
            match budgets.replace(self.name, &PostParams::default(), &budget).await {
                Err(kube::Error::Api(status)) if status.code == 409 => {
                    return Ok((Allowance::NONE, account));
                }
                replaced => drop(replaced?),
            }
        }
        Ok((next, account))
    }

    /// The budget was read first. An eviction leaves its status only once the pod shows it, and
    /// the pod goes only once its OSD is down, so none slips between the three reads.
    async fn judge(&self, budget: &Value, turn: usize) -> Result<(Allowance, String)> {
        let cordoned = ListParams::default().fields("spec.unschedulable=true");
        let cordoned = super::node_names(self.client, cordoned).await?;
        let pods = self.pods().await?;
        let map = self.shoal.osdmap(None).await?;
        let describe = |pod: &Pod| {
            let name = pod.name_any();
            let node = pod.spec.as_ref().and_then(|spec| spec.node_name.clone());
            OsdPod {
                osd: map.osds.iter().find(|osd| osd.up && osd.seat == name).map(|osd| osd.id),
                is_cordoned: node.as_ref().is_some_and(|node| cordoned.contains(node)),
                node: node.unwrap_or_default(),
                is_going: pod.metadata.deletion_timestamp.is_some()
                    || !budget["status"]["disruptedPods"][&name].is_null(),
                name,
            }
        };
        let pods: Vec<OsdPod> = pods.iter().map(describe).collect();
        if pods.iter().all(|pod| !pod.is_cordoned) && self.can_spare_any(&map, &pods).await? {
            return Ok((Allowance::AnyOne, "any one OSD may be evicted".to_owned()));
        }
        let ok_to_stop = async |osds: &BTreeSet<OsdId>| {
            let ids: Vec<String> = osds.iter().map(|osd| osd.0.to_string()).collect();
            self.shoal.get(&format!("/v1/ok-to-stop?osds={}", ids.join(","))).await
        };
        let (exempt, held) = drains::exempt(&pods, turn, ok_to_stop).await?;
        let free = exempt.iter().map(|pod| format!("{pod} may be evicted"));
        let account = free.chain(held).collect::<Vec<_>>().join("; ");
        Ok((Allowance::Only(exempt), account))
    }

    async fn can_spare_any(&self, map: &OsdMapView, pods: &[OsdPod]) -> Result<bool> {
        let status: Status = self.shoal.get("/v1/status").await?;
        Ok(pods.iter().all(|pod| pod.osd.is_some() && !pod.is_going)
            && map.pools.iter().all(|pool| pool.size > pool.min_size)
            && status.pgs.by_state.keys().all(|state| state.split('+').any(|it| it == "clean")))
    }

    async fn pods(&self) -> Result<Vec<Pod>> {
        let labels: Vec<String> =
            self.selector.iter().map(|(label, value)| format!("{label}={value}")).collect();
        let pods = Api::<Pod>::default_namespaced(self.client.clone());
        Ok(pods.list(&ListParams::default().labels(&labels.join(","))).await?.items)
    }

    fn spec(&self, allowance: &Allowance) -> Value {
        spec_of(&self.selector, allowance)
    }
}

fn spec_of(labels: &BTreeMap<String, String>, allowance: &Allowance) -> Value {
    let mut selector = json!({"matchLabels": labels});
    if let Allowance::Only(pods) = allowance
        && !pods.is_empty()
    {
        selector["matchExpressions"] =
            json!([{"key": POD_NAME_LABEL, "operator": "NotIn", "values": pods}]);
    }
    json!({"selector": selector, "maxUnavailable": u8::from(*allowance == Allowance::AnyOne)})
}

fn allowance_in(spec: &Value) -> Allowance {
    if spec["maxUnavailable"] != 0 {
        return Allowance::AnyOne;
    }
    let exempt = spec["selector"]["matchExpressions"][0]["values"].clone();
    Allowance::Only(serde_json::from_value(exempt).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spec_is_read_back_as_the_allowance_that_it_was_made_from() {
        let labels = BTreeMap::from([("app".to_owned(), "shoal".to_owned())]);
        let two = Allowance::Only(["osd-0", "osd-3"].map(String::from).into());
        for allowance in [Allowance::AnyOne, Allowance::NONE, two] {
            assert_eq!(allowance_in(&spec_of(&labels, &allowance)), allowance);
        }
    }
}
