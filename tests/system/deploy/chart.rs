//! What the chart renders.

use std::path::Path;

use serde_json::{Value, json};

use super::{items, repository, text, yaml};
use crate::support::{GRIDSEAL, Program};

pub(super) const SCALED_OUT: &str = "--values ci/scaled-out-values.yaml";

const BRIDGES: &str = "--values ci/bridges-values.yaml";

const UNUSUAL_CLUSTER: &str = r#"--set ipv6=true,defaults.service.type=LoadBalancer,defaults.service.tcpOnly=true
    --set defaults.service.ipFamilyPolicy=PreferDualStack,defaults.service.loadBalancerClass=example.org/tcp
    --set podSecurityContext.runAsUser=null,podSecurityContext.runAsGroup=null,podSecurityContext.fsGroup=null
    --set-json defaults.extraVolumes=[{"name":"otlp","configMap":{"name":"otlp-ca"}}]
    --set-json defaults.extraVolumeMounts=[{"name":"otlp","mountPath":"/etc/otlp"}]"#;

pub(super) fn helm(words: &str) -> Program {
    let mut helm = Program::new("helm").words(words);
    (helm.0)
        .current_dir(repository("charts/gridseal"))
        .env("KUBECONFIG", "/dev/null");
    helm
}

pub(super) fn template(flags: &str) -> Program {
    helm("template pilot . --namespace metering").words(flags)
}

/// The objects, which are also left in `dir` as manifests.yaml.
pub(super) async fn render(flags: &str, dir: &Path) -> Vec<Value> {
    let path = dir.join("manifests.yaml");
    std::fs::write(&path, template(flags).succeeds().await).unwrap();
    yaml(&path).await
}

pub(super) fn of_kind<'a>(objects: &'a [Value], kind: &'a str) -> impl Iterator<Item = &'a Value> {
    objects.iter().filter(move |object| object["kind"] == kind)
}

pub(super) fn named<'a>(objects: &'a [Value], kind: &'a str, name: &str) -> &'a Value {
    let found = of_kind(objects, kind).find(|object| object["metadata"]["name"] == name);
    found.unwrap_or_else(|| panic!("there is no {kind} {name}"))
}

/// The Pod, or the pod template of a workload.
pub(super) fn pod_of(object: &Value) -> Option<&Value> {
    let template = object["spec"].get("template");
    template.or((object["kind"] == "Pod").then_some(object))
}

pub(super) fn selects(labels: &Value, pod: &Value) -> bool {
    let mut labels = labels.as_object().unwrap().iter();
    labels.all(|(name, value)| pod["metadata"]["labels"][name] == *value)
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn it_passes_the_linter_and_the_kubernetes_schemas() {
    let dir = tempfile::tempdir().unwrap();
    let exposed = r#"--set existingSecret=own,registry.advertise=grid.example:7401,defaults.service.type=NodePort
        --set registry.database.secret=db,registry.database.caKey=ca.crt,registry.service.nodePort=30401
        --set registry.database.passphraseKey=phrase
        --set-json defaults.service.allowFrom=[{"ipBlock":{"cidr":"192.0.2.0/24"}}]"#;
    for flags in ["", SCALED_OUT, exposed, UNUSUAL_CLUSTER, BRIDGES] {
        helm("lint --strict .").words(flags).succeeds().await;
        let objects = render(flags, dir.path()).await;
        // The Prometheus Operator's kinds are not among the schemas.
        let built_in = objects
            .iter()
            .filter(|object| object["apiVersion"] != "monitoring.coreos.com/v1");
        let built_in = built_in.count();
        for version in ["1.26", "1.37"] {
            let validate = Program::new("kubernetes-validate")
                .words("--strict -k")
                .arg(version);
            let report = validate
                .arg(dir.path().join("manifests.yaml"))
                .succeeds()
                .await;
            assert_eq!(
                report.matches("passed for resource").count(),
                built_in,
                "{report}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn only_the_registry_reaches_the_ca_and_only_it_sees_the_secrets_of_others() {
    let dir = tempfile::tempdir().unwrap();
    let objects = render("--set defaults.service.type=LoadBalancer", dir.path()).await;
    let pods = || objects.iter().filter_map(pod_of);
    let role = |pod: &Value| pod["metadata"]["labels"]["app.kubernetes.io/component"].clone();

    let ca = pod_of(named(&objects, "StatefulSet", "pilot-gridseal-ca")).unwrap();
    let rules: Vec<_> = of_kind(&objects, "NetworkPolicy")
        .filter(|policy| selects(&policy["spec"]["podSelector"]["matchLabels"], ca))
        .flat_map(|policy| items(&policy["spec"]["ingress"]))
        .collect();
    let [rule] = rules[..] else {
        panic!("{rules:?}")
    };
    let [peer] = items(&rule["from"]) else {
        panic!("{rule}")
    };
    let admitted = pods().filter(|pod| selects(&peer["podSelector"]["matchLabels"], pod));
    assert_eq!(admitted.map(role).collect::<Vec<_>>(), ["registry"]);
    let service = named(&objects, "Service", "pilot-gridseal-ca");
    assert_eq!(service["spec"]["type"], "ClusterIP");

    for name in ["gateway", "aggregator", "provider"] {
        let pod = pods().find(|pod| role(pod) == name).unwrap();
        let key = format!("join-{name}");
        let secrets = &pod["spec"]["volumes"][0]["secret"]["items"];
        assert_eq!(*secrets, json!([{ "key": key, "path": key }]));
    }
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn scaling_out_brings_budgets_an_autoscaler_and_the_alert_rules() {
    let dir = tempfile::tempdir().unwrap();
    let objects = render(SCALED_OUT, dir.path()).await;
    for name in ["pilot-gridseal-registry", "pilot-gridseal-provider"] {
        let pod = pod_of(named(&objects, "Deployment", name)).unwrap();
        let budget = named(&objects, "PodDisruptionBudget", name);
        assert!(selects(&budget["spec"]["selector"]["matchLabels"], pod));
    }
    let autoscaler = named(
        &objects,
        "HorizontalPodAutoscaler",
        "pilot-gridseal-provider",
    );
    assert_eq!(
        autoscaler["spec"]["scaleTargetRef"]["name"],
        "pilot-gridseal-provider"
    );
    let rules = yaml(&repository("deploy/prometheus/alerts.yaml")).await;
    assert_eq!(
        named(&objects, "PrometheusRule", "pilot-gridseal")["spec"],
        rules[0]
    );
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn it_adapts_to_ipv6_openshift_and_a_load_balancer_without_udp() {
    let dir = tempfile::tempdir().unwrap();
    let objects = render(UNUSUAL_CLUSTER, dir.path()).await;
    let service = &named(&objects, "Service", "pilot-gridseal-gateway")["spec"];
    assert_eq!(items(&service["ports"]).len(), 1);
    assert_eq!(service["loadBalancerClass"], "example.org/tcp");
    assert_eq!(service["ipFamilyPolicy"], "PreferDualStack");

    let pod = &pod_of(named(&objects, "StatefulSet", "pilot-gridseal-gateway")).unwrap()["spec"];
    let container = &pod["containers"][0];
    for flag in ["--listen=[::]:7402", "--monitor-listen=[::]:9400"] {
        assert!(
            items(&container["args"]).contains(&flag.into()),
            "{container}"
        );
    }
    for list in [&pod["volumes"], &container["volumeMounts"]] {
        assert_eq!(items(list).last().unwrap()["name"], "otlp");
    }
    for id in ["runAsUser", "runAsGroup", "fsGroup"] {
        assert_eq!(pod["securityContext"].get(id), None);
    }
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn a_bridge_is_a_read_only_member_with_a_volume_and_flags_that_exist() {
    let dir = tempfile::tempdir().unwrap();
    let objects = render(BRIDGES, dir.path()).await;
    let members = &named(&objects, "ConfigMap", "pilot-gridseal-registry")["data"]["members.toml"];
    for (name, files) in [("home", 4), ("billing", 1)] {
        assert!(text(members).contains(&format!("name = \"{name}\"\nrole = \"read-only\"")));
        let (fullname, key) = (format!("pilot-gridseal-{name}"), format!("join-{name}"));
        assert!(named(&objects, "Secret", "pilot-gridseal-bootstrap")["data"][&key].is_string());
        let policy = named(&objects, "NetworkPolicy", &fullname);
        assert_eq!(policy["spec"].get("ingress"), None);

        let pod = &pod_of(named(&objects, "StatefulSet", &fullname)).unwrap()["spec"];
        let [joining, own] = [0, 1].map(|index| &pod["volumes"][index]["secret"]["items"]);
        assert_eq!(*joining, json!([{ "key": key, "path": key }]));
        assert_eq!(items(own).len(), files);
        let arguments = items(&pod["containers"][0]["args"]);
        for item in items(own) {
            let path = format!("-file=/etc/gridseal/bridge/{}", text(&item["path"]));
            assert!(
                arguments.iter().any(|it| text(it).ends_with(&path)),
                "{path}"
            );
        }
        // It gets as far as the first file that only the pod has.
        let mut bridge = Program::new(GRIDSEAL);
        bridge.0.args(arguments.iter().map(text));
        bridge.fails(&["cannot read the secret", &key]).await;
    }
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn values_that_cannot_work_are_refused() {
    let mistakes = [
        ("registry.replicas=2", "only with a database"),
        ("gateways[0].name=provider", "the name provider is taken"),
        (
            "gateways[0].name=a,gateways[0].upstream=provider",
            "must be an aggregator",
        ),
        (
            "gateways[0].name=a,gateways[0].upstream=a",
            "must be an aggregator",
        ),
        (
            "gateways[0].name=a,gateways[0].standby=b,gateways[1].name=b,gateways[1].standby=a",
            "the standby of a must be an aggregator",
        ),
        (
            "gateways[0].name=a,gateways[0].standby=aggregator",
            "must differ from its upstream",
        ),
        (
            "aggregators[0].name=a,aggregators[1].name=b",
            "needs an upstream",
        ),
        ("serviceMonitor.enabled=true", "networkPolicy.metricsFrom"),
        (
            "operators[0].name=a,operators[0].role=operator",
            "/operators",
        ),
        ("ca.replicas=2", "replicas"),
        ("bridges[0].name=admin,bridges[0].url=mqtt://b", "is taken"),
        ("bridges[0].name=a,bridges[0].url=https://b", "signingKey"),
        (
            "bridges[0].name=a,bridges[0].url=mqtt://me:word@b",
            "/bridges/0/url",
        ),
        (
            "bridges[0].name=a,bridges[0].url=mqtt://b,bridges[0].provider=gateway",
            "no provider",
        ),
        ("registry.advertise=grid.example", "/registry/advertise"),
    ];
    for (values, cause) in mistakes {
        let output = template("--set").arg(values).output().await;
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && stderr.contains(cause),
            "{values}: {stderr}"
        );
    }
}
