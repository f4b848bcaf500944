use serde::de::DeserializeOwned;
use serde_json::Value;

use super::*;

fn parsed<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

fn labels(instance: &str, component: &str) -> Value {
    json!({NAME_LABEL: "shoal", INSTANCE_LABEL: instance, COMPONENT_LABEL: component})
}

fn set(status: Value) -> Set {
    Set(parsed(json!({
        "metadata": {"name": "a-osd", "uid": "set", "generation": 2, "labels": labels("a", "osd")},
        "spec": {"replicas": 2, "selector": {}, "template": {}, "serviceName": "a-osd"},
        "status": status,
    })))
}

fn object(labels: Value, owner: Option<&str>) -> ObjectMeta {
    let owner = owner.map(|uid| {
        json!([{"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "a-osd", "uid": uid,
                "controller": true}])
    });
    parsed(json!({"name": "a-osd-0", "labels": labels, "ownerReferences": owner}))
}

#[test]
fn only_the_releases_own_pods_and_claims_are_touched() {
    let set = set(Value::Null);
    for (labels, owner, is_our_pod, is_our_claim) in [
        (labels("a", "osd"), Some("set"), true, true),
        (labels("a", "osd"), None, false, true),
        (labels("a", "osd"), Some("other"), false, false),
        (labels("b", "osd"), Some("set"), false, false),
        (labels("a", "monitor"), Some("set"), false, false),
        (Value::Null, Some("set"), false, false),
    ] {
        let object = object(labels, owner);
        assert_eq!(set.require_pod(&object).is_ok(), is_our_pod, "{object:?}");
        assert_eq!(set.require_claim(&object).is_ok(), is_our_claim, "{object:?}");
    }
    assert!(set.require_seat("a-osd-1").is_ok());
    for seat in ["a-osd-2", "b-osd-0", "a-osd-0/../x", ""] {
        assert_eq!(Cause::of(&set.require_seat(seat).unwrap_err()), Cause::NotOurs);
    }
}

#[test]
fn a_release_in_mid_update_is_refused() {
    let is_settled = |generation: u32, revision: &str, updated: u32| {
        let status = json!({"replicas": 2, "observedGeneration": generation,
            "currentRevision": "1", "updateRevision": revision, "updatedReplicas": updated});
        set(status).require_settled().is_ok()
    };
    assert!(is_settled(2, "1", 2) && is_settled(2, "2", 2));
    assert!(!is_settled(1, "1", 2) && !is_settled(2, "2", 1));
}

#[test]
fn an_address_names_one_pod_in_one_namespace() {
    let metadata = json!({"name": "a-osd-1", "namespace": "here"});
    let pod = parsed(json!({"metadata": metadata, "status": {"podIP": "fd00::7"}}));
    for address in ["a-osd-1.a-osd:6800", "a-osd-1.a-osd.here.svc:6800", "[fd00::7]:6800"] {
        assert!(has_address(&pod, address), "{address}");
    }
    for address in ["a-osd-10.a-osd:6800", "a-osd-1.a-osd.there.svc:6800", "[fd00::8]:6800"] {
        assert!(!has_address(&pod, address), "{address}");
    }
}

#[test]
fn a_wiped_seat_gets_a_new_claim_whatever_the_order_of_events() {
    let metadata = |uid: &str, is_going: bool| json!({"uid": uid, "deletionTimestamp": is_going.then_some("2026-01-01T00:00:00Z")});
    let pod = |node: Option<&str>, is_going| -> Pod {
        let spec = json!({"containers": [], "nodeName": node});
        parsed(json!({"metadata": metadata("pod", is_going), "spec": spec}))
    };
    let claim = |uid, is_going| Some(parsed(json!({"metadata": metadata(uid, is_going)})));
    let (running, stopping, pending) =
        (pod(Some("n"), false), pod(Some("n"), true), pod(None, false));
    for (pod, claim, step) in [
        (Some(&running), claim("old", false), Refill::Done),
        (Some(&running), claim("old", true), Refill::DeletePod),
        (Some(&stopping), claim("old", true), Refill::Wait),
        (Some(&pending), claim("old", true), Refill::Wait),
        (Some(&pending), None, Refill::DeletePod),
        (None, None, Refill::Wait),
        (Some(&pending), claim("new", false), Refill::Done),
    ] {
        assert_eq!(refill(pod, claim.as_ref(), "old"), step, "{pod:?} {claim:?}");
    }
}

#[test]
fn a_deletion_names_the_uid() {
    let pod: Pod = parsed(json!({"metadata": {"uid": "7"}}));
    assert_eq!(json!(exactly(&pod)), json!({"preconditions": {"uid": "7"}}));
}
