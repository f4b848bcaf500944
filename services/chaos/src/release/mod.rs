//! The release's pods and claims. Nothing is touched before it is known to belong to the release.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::json;
use shoal_kube::HOLD_ANNOTATION;

use crate::failure::Cause;

const NAME_LABEL: &str = "app.kubernetes.io/name";
const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
const COMPONENT_LABEL: &str = "app.kubernetes.io/component";

pub(crate) struct Release {
    pub(crate) osds: Set,
    pub(crate) monitors: Set,
    pods: Api<Pod>,
    claims: Api<PersistentVolumeClaim>,
}

pub(crate) struct Set(pub(crate) StatefulSet);

/// What brings a seat whose claim was deleted closer to a new one.
#[derive(Debug, PartialEq, Eq)]
enum Refill {
    Done,
    DeletePod,
    Wait,
}

impl Release {
    pub(crate) async fn find(client: &Client, name: &str) -> Result<Self> {
        let sets = Api::<StatefulSet>::default_namespaced(client.clone());
        let find = async |component: &str| {
            let name = format!("{name}-{component}");
            let found = sets.get_opt(&name).await.with_context(|| format!("cannot read {name}"))?;
            let is_shoal = |set: &StatefulSet| {
                let [name, instance, part] = identity(set.labels());
                name == Some("shoal") && instance.is_some() && part == Some(component)
            };
            let message = format!("Shoal has no StatefulSet {name} here; check --release");
            found.filter(is_shoal).map(Set).ok_or_else(|| Cause::NotOurs.because(message))
        };
        Ok(Self {
            osds: find("osd").await?,
            monitors: find("monitor").await?,
            pods: Api::default_namespaced(client.clone()),
            claims: Api::default_namespaced(client.clone()),
        })
    }

    async fn pod(&self, set: &Set, name: &str) -> Result<Option<Pod>> {
        set.require_seat(name)?;
        let pod = self.pods.get_opt(name).await.with_context(|| format!("cannot read {name}"))?;
        pod.map(|pod| set.require_pod(&pod.metadata).map(|()| pod)).transpose()
    }

    /// The running pod that has this address. It ties the cluster that answers to this release.
    pub(crate) async fn pod_at(&self, set: &Set, seats: &[String], address: &str) -> Result<Pod> {
        let mut unknown = None;
        for seat in seats {
            match self.pod(set, seat).await? {
                Some(pod) if has_address(&pod, address) => {
                    let message = format!("the pod {seat} is being deleted; try when it is back");
                    return Cause::Unhealthy.unless(!is_going(&pod), message).map(|()| pod);
                }
                pod if pod.as_ref().and_then(ip_of).is_none() => unknown = Some(seat),
                _ => {}
            }
        }
        // A daemon can be up before its kubelet has reported, so this is worth another try.
        if let Some(seat) = unknown {
            anyhow::bail!("no pod is known to be at {address}, and {seat} has no IP");
        }
        Err(Cause::NotOurs.because(format!(
            "{address} is no pod of {}; --monitors and --release must name the same release",
            set.0.name_any()
        )))
    }

    pub(crate) async fn is_gone(&self, set: &Set, pod: &Pod) -> Result<bool> {
        Ok(self.pod(set, &pod.name_any()).await?.is_none_or(|now| uid_of(&now) != uid_of(pod)))
    }

    pub(crate) async fn claim(&self, seat: &str) -> Result<Option<PersistentVolumeClaim>> {
        self.osds.require_seat(seat)?;
        let name = format!("data-{seat}");
        let claim = self.claims.get_opt(&name).await;
        let claim = claim.with_context(|| format!("cannot read {name}"))?;
        claim.map(|claim| self.osds.require_claim(&claim.metadata).map(|()| claim)).transpose()
    }

    /// Does nothing if the seat's claim is no longer the one with this UID.
    pub(crate) async fn set_hold(&self, seat: &str, uid: &str, until: Option<&str>) -> Result<()> {
        if let Some(claim) = self.claim(seat).await?.filter(|claim| uid_of(claim) == uid) {
            let patch = json!({"metadata": {"uid": uid, "annotations": {HOLD_ANNOTATION: until}}});
            let name = claim.name_any();
            let patched =
                self.claims.patch(&name, &PatchParams::default(), &Patch::Merge(patch)).await;
            patched.with_context(|| format!("cannot annotate {name}"))?;
        }
        Ok(())
    }

    pub(crate) async fn delete_pod(&self, pod: &Pod) -> Result<()> {
        deleted(pod, self.pods.delete(&pod.name_any(), &exactly(pod)).await)
    }

    pub(crate) async fn delete_claim(&self, claim: &PersistentVolumeClaim) -> Result<()> {
        deleted(claim, self.claims.delete(&claim.name_any(), &exactly(claim)).await)
    }

    /// One step, after the claim with this UID may have been deleted. True if the seat has a claim
    /// that will last.
    pub(crate) async fn refill(&self, seat: &str, old_claim: &str) -> Result<bool> {
        // The pod is read first: a StatefulSet makes the claim before the pod that needs it.
        let pod = self.pod(&self.osds, seat).await?;
        let step = refill(pod.as_ref(), self.claim(seat).await?.as_ref(), old_claim);
        if let (Refill::DeletePod, Some(pod)) = (&step, &pod) {
            self.delete_pod(pod).await?;
        }
        Ok(step == Refill::Done)
    }
}

impl Set {
    pub(crate) fn seats(&self) -> Vec<String> {
        let replicas = self.0.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(1);
        (0..replicas).map(|ordinal| format!("{}-{ordinal}", self.0.name_any())).collect()
    }

    /// A rolling update would take a second pod away.
    pub(crate) fn require_settled(&self) -> Result<()> {
        let strategy = || self.0.spec.as_ref()?.update_strategy.as_ref()?.type_.as_deref();
        let is_settled = self.0.status.as_ref().is_some_and(|status| {
            status.observed_generation == self.0.metadata.generation
                && (status.current_revision == status.update_revision
                    || status.updated_replicas == Some(status.replicas)
                    || strategy() == Some("OnDelete"))
        });
        let message = format!("{} is being updated; try again after that", self.0.name_any());
        Cause::Unhealthy.unless(is_settled, message)
    }

    fn require_seat(&self, name: &str) -> Result<()> {
        self.require(name, self.seats().iter().any(|seat| seat == name))
    }

    fn require_pod(&self, pod: &ObjectMeta) -> Result<()> {
        let mut owners = pod.owner_references.iter().flatten();
        let is_owned = owners.any(|it| it.controller == Some(true) && it.uid == uid_of(&self.0));
        self.require_labels(pod, is_owned)
    }

    /// A claim has no owner, unless a retention policy gives it to the StatefulSet or the pod.
    fn require_claim(&self, claim: &ObjectMeta) -> Result<()> {
        let seat = claim.name.as_deref().and_then(|name| name.strip_prefix("data-"));
        let mut owners = claim.owner_references.iter().flatten();
        let is_free = owners
            .all(|it| it.uid == uid_of(&self.0) || it.kind == "Pod" && Some(&*it.name) == seat);
        self.require_labels(claim, is_free)
    }

    fn require_labels(&self, object: &ObjectMeta, has_right_owner: bool) -> Result<()> {
        let is_labelled = object.labels.as_ref().map(identity) == Some(identity(self.0.labels()));
        self.require(object.name.as_deref().unwrap_or_default(), is_labelled && has_right_owner)
    }

    fn require(&self, name: &str, belongs: bool) -> Result<()> {
        let set = self.0.name_any();
        let message = format!("by its name, labels or owner, {name:?} does not belong to {set}");
        Cause::NotOurs.unless(belongs, message)
    }
}

pub(crate) fn uid_of(object: &impl Resource) -> &str {
    object.meta().uid.as_deref().unwrap_or_default()
}

fn is_going(object: &impl Resource) -> bool {
    object.meta().deletion_timestamp.is_some()
}

fn identity(labels: &BTreeMap<String, String>) -> [Option<&str>; 3] {
    [NAME_LABEL, INSTANCE_LABEL, COMPONENT_LABEL].map(|label| labels.get(label).map(String::as_str))
}

/// Its IP, or `POD.SERVICE` with any more of its DNS name.
fn has_address(pod: &Pod, address: &str) -> bool {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    let mut labels = host.split('.');
    let is_named = labels.next() == pod.metadata.name.as_deref()
        && labels.nth(1).is_none_or(|it| Some(it) == pod.metadata.namespace.as_deref());
    is_named || ip_of(pod) == Some(host)
}

fn ip_of(pod: &Pod) -> Option<&str> {
    pod.status.as_ref()?.pod_ip.as_deref()
}

/// A claim stays while a scheduled pod uses it. A pod that is made meanwhile gets no new claim
/// from an older Kubernetes, and is Pending until it is deleted again.
fn refill(pod: Option<&Pod>, claim: Option<&PersistentVolumeClaim>, old_claim: &str) -> Refill {
    let is_scheduled = |pod: &Pod| pod.spec.as_ref().is_some_and(|spec| spec.node_name.is_some());
    match (pod.filter(|pod| !is_going(*pod)), claim) {
        (_, Some(claim)) if uid_of(claim) != old_claim || !is_going(claim) => Refill::Done,
        (Some(pod), Some(_)) if is_scheduled(pod) => Refill::DeletePod,
        (Some(_), None) => Refill::DeletePod,
        _ => Refill::Wait,
    }
}

fn exactly(object: &impl Resource) -> DeleteParams {
    let uid = Some(uid_of(object).to_owned());
    DeleteParams::default().preconditions(Preconditions { uid, resource_version: None })
}

fn deleted<T>(object: &impl Resource, answer: kube::Result<T>) -> Result<()> {
    match answer {
        // It is gone, or another has its name.
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(()),
        answer => answer.map(drop).with_context(|| format!("cannot delete {}", object.name_any())),
    }
}

#[cfg(test)]
mod tests;
