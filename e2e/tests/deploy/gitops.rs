use std::fs;

use serde_json::json;

use crate::{ROOT, items, of_kind, read, render};

#[test]
#[ignore = "needs kubectl"]
fn flux_and_argo_deploy_each_environment_into_a_namespace_of_its_own() {
    let (flux, argo) = (read("deploy/gitops/flux/fleet.yaml"), read("deploy/gitops/argocd/applications.yaml"));
    let elements = items(&argo[1]["spec"]["generators"][0]["list"]["elements"]);
    assert_eq!((flux.len(), elements.len()), (3, 3));
    for (kustomization, element) in flux.iter().zip(elements) {
        let environment = element["environment"].as_str().unwrap();
        let path = argo[1]["spec"]["template"]["spec"]["source"]["path"].as_str().unwrap();
        let path = path.replace("{{.environment}}", environment);
        assert_eq!(kustomization["spec"]["path"], path);
        let fleet = render(&format!("kubectl kustomize {path}")).unwrap();
        for kind in ["RedisCluster", "RedisSentinel"] {
            let metadata = &of_kind(&fleet, kind)[0]["metadata"];
            assert_eq!(metadata["namespace"], format!("shop-{environment}"));
            let is_kept = metadata["annotations"]["kustomize.toolkit.fluxcd.io/prune"] == "disabled";
            assert_eq!(is_kept, environment == "production");
        }
    }
}

#[test]
#[ignore = "needs Helm"]
fn the_chart_takes_the_values_that_flux_and_argo_give_it() {
    let (flux, argo) = (read("deploy/gitops/flux/operator.yaml"), read("deploy/gitops/argocd/applications.yaml"));
    let file = tempfile::NamedTempFile::new().unwrap();
    for values in [&flux[1]["spec"]["values"], &argo[0]["spec"]["source"]["helm"]["valuesObject"]] {
        fs::write(&file, values.to_string()).unwrap();
        let chart = render(&format!("helm template k charts/keyfleet --values {}", file.path().display())).unwrap();
        assert!(of_kind(&chart, "Deployment")[0].to_string().contains("registry.example.com/you/keyfleet-node:1"));
    }
}

#[test]
#[ignore = "needs kubectl"]
fn the_component_adds_the_health_script_for_every_kind_to_argos_own_settings() {
    let (dir, component) = (tempfile::tempdir().unwrap(), format!("{ROOT}/deploy/gitops/argocd/health"));
    let metadata = json!({"name": "argocd-cm"});
    let settings = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": {"url": "kept"}});
    fs::write(dir.path().join("argo.yaml"), settings.to_string()).unwrap();
    fs::write(dir.path().join("kustomization.yaml"), "resources: [argo.yaml]\ncomponents: [health]").unwrap();
    std::os::unix::fs::symlink(fs::canonicalize(&component).unwrap(), dir.path().join("health")).unwrap();

    let merged = render(&format!("kubectl kustomize {}", dir.path().display())).unwrap().remove(0);
    assert_eq!((&merged["metadata"], &merged["data"]["url"]), (&metadata, &json!("kept")));
    for crd in of_kind(&read("deploy/install.yaml"), "CustomResourceDefinition") {
        let kind = crd["spec"]["names"]["kind"].as_str().unwrap();
        let script = &merged["data"][format!("resource.customizations.health.keyfleet.io_{kind}")];
        assert_eq!(*script, fs::read_to_string(format!("{component}/health.lua")).unwrap(), "{kind}");
    }
}
