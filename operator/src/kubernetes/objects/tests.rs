use keyfleet_crds::RedisCluster;
use kube::ResourceExt;

use super::*;

fn build(spec: Value, first_claim_size: Option<&str>) -> Result<Vec<Object>, Invalid> {
    let mut cluster = RedisCluster::new("cache", serde_json::from_value(spec).unwrap());
    cluster.metadata.namespace = Some("shop".into());
    cluster.labels_mut().insert("app.kubernetes.io/instance".into(), "tracked".into());
    let owner = Owner::of(keyfleet_crds::Kind::RedisCluster, &cluster.metadata);
    let blueprint =
        Blueprint { owner: &owner, topology: &cluster.spec, config: &NodeConfig::of(&cluster.spec)?, image: "image" };
    blueprint.objects(&[(Group::Shard(0), 2), (Group::Shard(1), 3)].into(), |_| first_claim_size.map(str::to_owned))
}

fn last_set(spec: Value, first_claim_size: Option<&str>) -> Value {
    build(spec, first_claim_size).unwrap().pop().unwrap().manifest["spec"].take()
}

#[test]
fn a_cluster_is_a_config_three_services_and_a_budget_and_stateful_set_for_each_shard() {
    let objects = build(json!({}), None).unwrap();
    let names: Vec<_> = objects.iter().map(Object::to_string).collect();
    let services = ["Service cache", "Service cache-replicas", "Service cache-nodes"];
    assert_eq!(
        names,
        [
            &["ConfigMap cache-nodes"][..],
            &services,
            &["Budget cache-0", "StatefulSet cache-0", "Budget cache-1", "StatefulSet cache-1"]
        ]
        .concat()
    );
    for Object { manifest, .. } in &objects {
        assert_eq!(manifest["metadata"]["ownerReferences"][0]["name"], "cache");
        assert!(!manifest.to_string().contains("tracked"));
    }
    let set: StatefulSet = serde_json::from_value(objects[7].manifest.clone()).unwrap();
    assert_eq!(json!(set), objects[7].manifest, "a field is misspelt");
    assert_eq!(set.spec.unwrap().replicas, Some(3));
}

#[test]
fn a_pod_template_adds_to_ours_by_name_and_can_remove_from_it() {
    let containers =
        json!([{"name": "proxy", "image": "p"}, {"name": "node", "env": [{"name": "TZ", "value": "UTC"}]}]);
    let overlay = json!({"spec": {"containers": containers, "securityContext": {"runAsUser": null}}});
    let pod = &last_set(json!({"podTemplate": overlay}), None)["template"]["spec"];
    let names = |list: &Value| list.as_array().unwrap().iter().map(|item| item["name"].clone()).collect::<Vec<_>>();
    assert_eq!(names(&pod["containers"]), ["node", "proxy"]);
    assert_eq!(names(&pod["containers"][0]["env"]), ["POD_NAME", "POD_IP", "TZ"]);
    assert_eq!(pod["containers"][0]["image"], "image");
    assert_eq!(pod["securityContext"].get("runAsUser"), None);
    assert_eq!(pod["securityContext"]["runAsNonRoot"], true);
}

#[test]
fn no_edit_changes_a_selector_or_a_claim_template() {
    let before = last_set(json!({"storage": {"size": "1Gi"}}), None);
    let edited = json!({"storage": {"size": "2Gi"}, "podTemplate": {"metadata": {"labels": {"team": "a"}}}});
    let after = last_set(edited, Some("1Gi"));
    assert_eq!(after["template"]["metadata"]["labels"]["team"], "a");
    assert_eq!(after["selector"], before["selector"]);
    assert_eq!(after["volumeClaimTemplates"], before["volumeClaimTemplates"]);
}

#[test]
fn a_pod_template_may_not_set_the_operators_labels() {
    let spec = json!({"podTemplate": {"metadata": {"labels": {"keyfleet.io/role": "primary"}}}});
    assert_eq!(build(spec, None).err().unwrap().field, "spec.podTemplate.metadata.labels[keyfleet.io/role]");
}

#[test]
fn a_pod_template_of_the_wrong_shape_is_left_for_the_api_server_to_refuse() {
    let set = last_set(json!({"podTemplate": {"metadata": 3, "spec": {"containers": [7], "volumes": "x"}}}), None);
    assert_eq!(set["template"]["spec"]["containers"][1], 7);
    assert_eq!(set["template"]["metadata"]["labels"][labels::SHARD], "1");
}
