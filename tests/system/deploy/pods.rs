//! The chart's pods as containers: with the rendered arguments, environment, files, user and
//! probes, and under the names of the Services that select them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::chart::{SCALED_OUT, named, of_kind, pod_of, render, selects};
use super::containers::{Containers, IMAGE};
use super::{all_is_well, items, text};
use crate::support::{GRIDSEAL, Program, eventually, signal};

/// Of the containers' network, which exists only in the test's namespace.
const PREFIX: &str = "10.89.7";

struct Pod {
    name: String,
    ip: String,
    template: Value,
}

struct Release {
    containers: Containers,
    objects: Vec<Value>,
    pods: Vec<Pod>,
    /// Each Service's name in DNS, with the address of a pod behind it.
    hosts: Vec<String>,
}

impl Release {
    async fn render(flags: &str) -> Self {
        let containers = Containers::new().await;
        let (repository, tag) = IMAGE.split_once(':').unwrap();
        let flags = format!("{flags} --set image.repository={repository},image.tag={tag}");
        let objects = render(&flags, containers.network.dir()).await;
        // Every Podman on a machine shares one table of addresses, by the network's name.
        let create = format!("network create --disable-dns --subnet {PREFIX}.0/24");
        containers
            .podman(&create)
            .arg(&containers.network.name)
            .succeeds()
            .await;

        let mut pods = Vec::new();
        for workload in objects
            .iter()
            .filter(|object| object["spec"]["template"].is_object())
        {
            let name = text(&workload["metadata"]["name"]);
            let replicas = workload["spec"].get("replicas").unwrap_or_else(|| {
                &named(&objects, "HorizontalPodAutoscaler", name)["spec"]["minReplicas"]
            });
            for replica in 0..replicas.as_u64().unwrap() {
                pods.push(Pod {
                    name: format!("{name}-{replica}"),
                    ip: format!("{PREFIX}.{}", 100 + pods.len()),
                    template: pod_of(workload).unwrap().clone(),
                });
            }
        }
        let mut hosts = Vec::new();
        for service in of_kind(&objects, "Service") {
            let (name, spec) = (text(&service["metadata"]["name"]), &service["spec"]);
            for pod in pods
                .iter()
                .filter(|pod| selects(&spec["selector"], &pod.template))
            {
                for port in items(&spec["ports"]) {
                    let target = pod.port(&port["targetPort"]);
                    assert_eq!(target["containerPort"], port["port"]);
                    assert_eq!(target["protocol"], port["protocol"]);
                }
                hosts.push(format!("{name}.metering.svc:{}", pod.ip));
            }
        }
        Self {
            containers,
            objects,
            pods,
            hosts,
        }
    }

    fn secret(&self, name: &Value, key: &Value) -> String {
        let encoded = text(&named(&self.objects, "Secret", text(name))["data"][text(key)]);
        String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap()
    }

    /// A directory as the kubelet would make it: root's, and open to the pod's `fsGroup`.
    fn volume(&self, pod: &str, spec: &Value, name: &Value) -> PathBuf {
        let group = spec["securityContext"]["fsGroup"]
            .as_u64()
            .map(|id| id as u32);
        let hand_over = |path: &PathBuf, mode: u64| {
            chown(path, None, group).unwrap();
            fs::set_permissions(path, fs::Permissions::from_mode(mode as u32)).unwrap();
        };
        let dir = self.containers.network.dir().join(pod).join(text(name));
        fs::create_dir_all(&dir).unwrap();
        hand_over(&dir, 0o2775);
        let Some(volume) = items(&spec["volumes"])
            .iter()
            .find(|volume| volume["name"] == *name)
        else {
            return dir;
        };
        let secret = &volume["secret"];
        for item in items(&secret["items"]) {
            let path = dir.join(text(&item["path"]));
            fs::write(&path, self.secret(&secret["secretName"], &item["key"])).unwrap();
            hand_over(&path, secret["defaultMode"].as_u64().unwrap_or(0o644));
        }
        if let Some(map) = volume["configMap"]["name"].as_str() {
            for (file, content) in named(&self.objects, "ConfigMap", map)["data"]
                .as_object()
                .unwrap()
            {
                fs::write(dir.join(file), text(content)).unwrap();
                hand_over(&dir.join(file), 0o644);
            }
        }
        dir
    }

    fn in_cluster(&self, flags: &str) -> Program {
        let mut run = self
            .containers
            .podman("run --network")
            .arg(&self.containers.network.name)
            .words(flags);
        run.0
            .args(self.hosts.iter().map(|host| format!("--add-host={host}")));
        run
    }

    fn run(&self, name: &str, pod: &Value, flags: &str) -> Program {
        let (spec, container) = (&pod["spec"], &pod["spec"]["containers"][0]);
        let restricted = json!({
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": { "drop": ["ALL"] },
        });
        assert_eq!(container["securityContext"], restricted);
        let ids = &spec["securityContext"];
        let mut run = (self.in_cluster(flags))
            .words("--security-opt no-new-privileges --read-only --read-only-tmpfs=false --cap-drop ALL")
            .arg(format!("--name={name}"))
            .arg(format!("--user={}:{}", ids["runAsUser"], ids["runAsGroup"]));
        for variable in items(&container["env"]) {
            let value = match variable["valueFrom"].get("secretKeyRef") {
                Some(source) => self.secret(&source["name"], &source["key"]),
                None => text(&variable["value"]).to_owned(),
            };
            run = run.arg(format!("--env={}={value}", text(&variable["name"])));
        }
        for mount in items(&container["volumeMounts"]) {
            let (dir, path) = (
                self.volume(name, spec, &mount["name"]),
                text(&mount["mountPath"]),
            );
            let mode = if mount["readOnly"] == true {
                "ro"
            } else {
                "rw"
            };
            run = run.arg(format!("--volume={}:{path}:{mode}", dir.display()));
        }
        run.0
            .arg(text(&container["image"]))
            .args(items(&container["args"]).iter().map(text));
        run
    }

    /// Starts every pod, the CA last so that replicas all join at once. None is ever restarted.
    async fn install(&self) {
        let is_ca = |pod: &&Pod| pod.name.ends_with("-ca-0");
        let (cas, others): (Vec<_>, Vec<_>) = self.pods.iter().partition(is_ca);
        for pod in others.into_iter().chain(cas) {
            let flags = format!("--detach --ip {}", pod.ip);
            self.run(&pod.name, &pod.template, &flags).succeeds().await;
        }
        for pod in &self.pods {
            for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
                let get = &pod.template["spec"]["containers"][0][probe]["httpGet"];
                let port = &pod.port(&get["port"])["containerPort"];
                let url = format!("http://{}:{port}{}", pod.ip, text(&get["path"]));
                eventually(&format!("{} passes its {probe}", pod.name), async || {
                    let curl = self
                        .containers
                        .run("curl")
                        .words("--fail --max-time 3 --noproxy *");
                    curl.arg(&url).try_run().await
                })
                .await;
            }
        }
        let test = of_kind(&self.objects, "Pod").next().unwrap();
        assert_eq!(test["metadata"]["annotations"]["helm.sh/hook"], "test");
        self.run("helm-test", test, "--rm").succeeds().await;
    }

    /// As the chart's notes say, with the pods' addresses in place of tunnels and none to the CA.
    async fn log_in(&self) {
        let secret = self.secret(&json!("pilot-gridseal-bootstrap"), &json!("join-admin"));
        fs::write(self.containers.network.dir().join("admin.secret"), secret).unwrap();
        let mut login = (self.containers.run(GRIDSEAL))
            .words("login --dir operator --secret-file admin.secret");
        for pod in self.pods.iter().filter(|pod| pod.name.ends_with("-0")) {
            let address = format!("{}:{}", pod.ip, pod.port(&json!("grpc"))["containerPort"]);
            login = match text(&pod.template["metadata"]["labels"]["gridseal/service"]) {
                "ca" => login,
                "registry" => login.arg(format!("--registry={address}")),
                name => login.arg(format!("--address={name}={address}")),
            };
        }
        login.succeeds().await;
    }

    /// A meter in the cluster sends a day over UDP through `station`.
    async fn carries_readings(&self, services: usize, station: &str) {
        let cli = |words: &str| self.containers.cli(words);
        self.install().await;
        self.log_in().await;
        eventually("all is well", async || {
            all_is_well(&cli("status").try_json().await, services)
        })
        .await;

        let token = cli("meter add m --station").arg(station).succeeds().await;
        let meter =
            "--rm --volume meter:/var/lib/gridseal --entrypoint /usr/local/bin/gridseal-meter";
        let meter = |words| {
            self.in_cluster(meter)
                .arg(IMAGE)
                .words(words)
                .words("--dir m")
        };
        meter("enroll").arg("--token").arg(token).succeeds().await;
        meter("run --simulate --once --transport udp --timeout 90")
            .succeeds()
            .await;
        eventually("a day of readings is there", async || {
            cli("readings summary m").try_json().await["readings"].as_u64() >= Some(96)
        })
        .await;
    }
}

impl Pod {
    fn port(&self, name: &Value) -> &Value {
        let ports = items(&self.template["spec"]["containers"][0]["ports"]);
        ports.iter().find(|port| port["name"] == *name).unwrap()
    }
}

#[tokio::test]
#[ignore = "needs root and the tools of .ci/tools"]
async fn the_default_values_carry_readings() {
    Release::render("")
        .await
        .carries_readings(5, "gateway")
        .await;
}

#[tokio::test]
#[ignore = "needs root and the tools of .ci/tools"]
async fn the_scaled_out_values_carry_readings() {
    let mut release = Release::render(SCALED_OUT).await;
    let dir = release.containers.network.dir();
    fs::set_permissions(dir, fs::Permissions::from_mode(0o711)).unwrap();
    let start = r#"install -d -o postgres database
        bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -1)
        as=(setpriv --reuid postgres --regid postgres --init-groups)
        "${as[@]}" "$bin/initdb" --no-sync --auth trust database >/dev/null
        echo 'host all all samenet trust' >>database/pg_hba.conf
        exec "${as[@]}" "$bin/postgres" -D database -h 0.0.0.0 -k '' -c log_min_messages=panic"#;
    let mut database = release.containers.run("bash").arg("-ec").arg(start).spawn();
    eventually("PostgreSQL is up", async || {
        let mut ready = release
            .containers
            .run("pg_isready")
            .words("-h 127.0.0.1 -U postgres");
        ready.try_run().await
    })
    .await;
    let url = format!("postgres://postgres@{PREFIX}.1/postgres?sslmode=disable");
    release.objects.push(json!({
        "kind": "Secret",
        "metadata": { "name": "postgres" },
        "data": { "url": BASE64_STANDARD.encode(url) },
    }));
    assert_eq!(release.pods.len(), 9);
    release.carries_readings(7, "tower").await;
    let services = release.containers.cli("service list").json().await;
    let standbys = items(&services["services"])
        .iter()
        .map(|it| text(&it["standby"]));
    assert_eq!(String::from_iter(standbys), "east");
    let remove = release.containers.podman("rm --all --force --time 0");
    remove.succeeds().await;
    // SIGTERM would wait for the connections of the containers that are gone.
    signal(database.child.id().unwrap(), Signal::INT);
    database.child.wait().await.unwrap();
}
