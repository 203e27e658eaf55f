//! Joining by secrets that were handed out in advance.

use std::collections::BTreeMap;
use std::path::Path;

use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{IntroduceRequest, Role};
use gridseal_cli::Connection;
use gridseal_cli::cluster::Cluster;
use gridseal_client::{JoinSecret, Target};
use gridseal_store::{Format, Store, Table};
use serde_json::Value;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::support::{
    Background, GRIDSEAL, Meter, PATIENCE, Program, column, eventually, free_address,
};

const SERVICES: [&str; 5] = ["gateway", "aggregator", "provider", "registry", "ca"];

/// The five services, an admin and a meter, with nothing but secrets to go by.
struct Declared {
    running: BTreeMap<&'static str, Background>,
    /// Only for its choice of ports.
    plan: Cluster,
    dir: TempDir,
}

impl Declared {
    async fn planned() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let system = Self {
            running: BTreeMap::new(),
            plan: Cluster::plan(Path::new(GRIDSEAL), dir.path(), 0).unwrap(),
            dir,
        };
        let mut members = String::new();
        for name in &SERVICES[..3] {
            members += &member(name, name, &format!("address = '{}'", system.address(name)));
        }
        members += &member("admin", "admin", "");
        members += "[[meter]]\nname = 'm'\nsuite = 'laka'\nsecret-file = 'm.secret'\n";
        system.write("members.toml", &members);
        let secrets = [
            "registry",
            "gateway",
            "aggregator",
            "provider",
            "admin",
            "m",
            "spare",
        ];
        let files = secrets.map(|name| format!("{name}.secret")).join(" ");
        system.cli("secrets").words(&files).succeeds().await;
        system
    }

    /// Each service starts before the one that it needs.
    async fn start() -> Self {
        let mut system = Self::planned().await;
        SERVICES.iter().for_each(|name| system.launch(name, ""));
        eventually("the admin is in", async || {
            system.login("admin", "admin").try_run().await
        })
        .await;
        system.all_healthy().await;
        system
    }

    fn address(&self, name: &str) -> String {
        self.plan.address(name).unwrap().to_string()
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.dir.path().join(file)).unwrap()
    }

    fn write(&self, file: &str, text: &str) {
        std::fs::write(self.dir.path().join(file), text).unwrap();
    }

    fn cli(&self, words: &str) -> Program {
        let mut program = Program::new(GRIDSEAL).words(words);
        (program.0)
            .env("GRIDSEAL_CONTEXT", "admin/context.toml")
            .current_dir(self.dir.path());
        program
    }

    fn login(&self, dir: &str, secret: &str) -> Program {
        self.cli(&format!("login --dir {dir} --secret-file {secret}.secret"))
            .arg(format!("--registry={}", self.address("registry")))
    }

    fn serve(&self, name: &str) -> Program {
        let issuer = if name == "registry" { "ca" } else { "registry" };
        self.serve_under(name, &self.address(issuer))
    }

    fn serve_under(&self, name: &str, issuer: &str) -> Program {
        let join = format!("--secret-file {name}.secret --issuer {issuer} --join-timeout 90s");
        let flags = match name {
            "ca" => "--registry-secret-file registry.secret".into(),
            "registry" => join + " --members-file members.toml",
            _ => join,
        };
        self.cli(&format!("serve {name} --log error --dir {name} {flags}"))
            .arg(format!("--listen={}", self.address(name)))
    }

    fn launch(&mut self, name: &'static str, flags: &str) {
        let process = self.serve(name).words(flags).spawn();
        self.running.insert(name, process);
    }

    async fn stop(&mut self, name: &str) {
        self.running.remove(name).unwrap().stop().await;
    }

    async fn restart(&mut self, name: &'static str, flags: &str) {
        self.stop(name).await;
        // Its own port is no sign of readiness, since that is bound first of all.
        let monitor = free_address();
        self.launch(name, &format!("{flags} --monitor-listen {monitor}"));
        let probe = self.cli(&format!("probe {monitor} --wait 90s"));
        probe.succeeds().await;
    }

    async fn all_healthy(&self) {
        eventually("all five are healthy", async || {
            let status = self.cli("status").try_json().await;
            (0..5).all(|index| status["services"][index]["healthy"] == true)
        })
        .await;
    }

    async fn listed(&self, what: &str, name: &str) -> Value {
        let list = self.cli(&format!("{what} list")).json().await;
        let mut rows = list[format!("{what}s")].as_array().unwrap().iter();
        rows.find(|row| row["name"] == name).unwrap().clone()
    }

    async fn renew_secret(&self, name: &str) {
        let [old, new] = ["old", name].map(|name| self.dir.path().join(format!("{name}.secret")));
        std::fs::rename(&new, old).unwrap();
        self.cli("secrets").arg(new).succeeds().await;
    }
}

fn member(name: &str, role: &str, more: &str) -> String {
    format!("[[member]]\nname = '{name}'\nrole = '{role}'\nsecret-file = '{name}.secret'\n{more}\n")
}

#[tokio::test]
async fn a_system_comes_up_from_secrets_alone_and_again_after_a_restart() {
    let mut system = Declared::start().await;
    let meter = Meter::at(system.dir.path().join("m"));
    let send = |system: &Declared, half_hours| {
        let registry = format!("--registry {}", system.address("registry"));
        (meter.send(half_hours, &registry).arg("--secret-file"))
            .arg(system.dir.path().join("m.secret"))
    };
    std::fs::create_dir(&meter.dir).unwrap();
    send(&system, 0..3).succeeds().await;
    for file in ["ca/registry.token", "registry/admin.token"] {
        assert!(!system.dir.path().join(file).exists());
    }

    let audit = system.cli("audit list").json().await;
    let secret = system.read("gateway.secret");
    system.cli("secrets gateway.secret").succeeds().await;
    assert_eq!(system.read("gateway.secret"), secret);
    for name in SERVICES {
        system.restart(name, "").await;
    }
    system.all_healthy().await;
    assert_eq!(system.cli("audit list").json().await, audit);
    send(&system, 3..5).succeeds().await;
    eventually("the readings arrive", async || {
        system.cli("readings summary m").try_json().await["readings"] == 5
    })
    .await;
}

#[tokio::test]
async fn the_members_file_sets_standbys_and_undoes_no_move_of_a_gateway() {
    let mut system = Declared::planned().await;
    let plain = system
        .read("members.toml")
        .replace("suite =", "standby = 'aggregator'\nsuite =")
        .replace(
            "role = 'gateway'",
            "role = 'gateway'\nupstream = 'aggregator'",
        )
        + &member("spare", "aggregator", "address = 'localhost:1'");
    let with_standby = plain.replace("upstream =", "standby = 'spare'\nupstream =");
    system.write("members.toml", &plain);
    system.launch("ca", "");
    system.launch("registry", "");
    eventually("the admin is in", async || {
        system.login("admin", "admin").try_run().await
    })
    .await;
    assert_eq!(
        system.cli("meter show m").json().await["standby"],
        "aggregator"
    );

    let upstreams = async |system: &mut Declared| {
        system.restart("registry", "").await;
        let gateway = system.listed("service", "gateway").await;
        ["upstream", "standby"].map(|field| gateway[field].clone())
    };
    system.write("members.toml", &with_standby);
    assert_eq!(upstreams(&mut system).await, ["aggregator", "spare"]);
    system
        .cli("service move gateway --upstream spare")
        .succeeds()
        .await;
    assert_eq!(upstreams(&mut system).await, ["spare", ""]);
}

#[tokio::test]
async fn what_is_stopped_while_it_waits_to_join_ends_cleanly() {
    let system = Declared::planned().await;
    let meter = Meter::at(system.dir.path().join("m"));
    let agent = |registry: &str| {
        (meter.command("run --simulate --log error"))
            .arg(format!("--registry={registry}"))
            .arg("--secret-file")
            .arg(system.dir.path().join("m.secret"))
    };
    for name in ["registry", "gateway", "provider", "agent"] {
        // A new port each time: a child that another test is starting can hold a closed one open.
        let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let issuer = silent.local_addr().unwrap().to_string();
        let joining = match name {
            "agent" => agent(&issuer).spawn(),
            _ => system.serve_under(name, &issuer).spawn(),
        };
        let call = tokio::time::timeout(PATIENCE, silent.accept()).await;
        let _unanswered = call.unwrap().unwrap();
        joining.stop().await;
    }
    let unfinished = agent(&system.address("registry")).words("--once --timeout 1");
    unfinished.fails(&["stopped before enrolling"]).await;
}

#[tokio::test]
async fn a_secret_works_once_for_its_own_role_and_a_restart_undoes_no_revocation() {
    let mut system = Declared::start().await;
    let members = system.read("members.toml") + &member("spare", "operator", "");
    system.write("members.toml", &members);
    system.restart("registry", "").await;
    let wrong_role = ["that secret is for the role meter"];
    system.login("other", "m").fails(&wrong_role).await;
    let unknown = ["the secret is not known here"];
    system.login("other", "registry").fails(&unknown).await;
    system.cli("operator revoke spare").succeeds().await;
    system.cli("service replace gateway").succeeds().await;

    system.renew_secret("spare").await;
    system.restart("registry", "").await;
    let spent = ["already been used"];
    system.login("other", "admin").fails(&spent).await;
    system.login("other", "spare").fails(&unknown).await;
    system.login("other", "old").fails(&["withdrawn"]).await;
    assert_eq!(
        system.listed("operator", "spare").await["standing"],
        "revoked"
    );
    system.stop("gateway").await;
    std::fs::remove_dir_all(system.dir.path().join("gateway")).unwrap();
    system.serve("gateway").fails(&["withdrawn"]).await;

    // A replaced member comes back with a new secret.
    system.renew_secret("gateway").await;
    system.restart("registry", "").await;
    system.launch("gateway", "");
    system.all_healthy().await;
}

#[tokio::test]
async fn a_new_secret_withdraws_the_unspent_one_and_a_new_address_is_applied() {
    let mut system = Declared::start().await;
    let members = system.read("members.toml") + &member("spare", "read-only", "");
    system.write("members.toml", &members);
    system.restart("registry", "").await;
    system.renew_secret("spare").await;
    let provider = system.address("provider");
    system.write("members.toml", &members.replace(&provider, "127.0.0.1:1"));
    system.restart("registry", "").await;
    assert_eq!(
        system.listed("service", "provider").await["address"],
        "127.0.0.1:1"
    );
    system.login("other", "old").fails(&["not known"]).await;

    let login = system.login("spare", "spare");
    login
        .arg(format!("--address=provider={provider}"))
        .succeeds()
        .await;
    eventually("the provider answers there", async || {
        let status = system
            .cli("status --context spare/context.toml")
            .json()
            .await;
        assert_eq!(column(&status["services"], "address")[4], provider);
        status["services"][4]["healthy"] == true
    })
    .await;
}

#[tokio::test]
async fn the_ca_shuts_out_a_registry_only_for_a_reset_with_a_new_secret() {
    let mut system = Declared::start().await;
    system.restart("ca", "--reset-registry").await;
    system.cli("meter add a").succeeds().await;
    system.renew_secret("registry").await;
    system.restart("ca", "").await;
    let is_offered = async |system: &Declared| {
        let context = system.dir.path().join("admin/context.toml");
        let connection = Connection::open(&context);
        let ca = Target::only(Role::Ca, &system.address("ca"));
        let channel = connection
            .await
            .unwrap()
            .dialer()
            .connect(&ca)
            .await
            .unwrap();
        let secret = JoinSecret::read(&system.dir.path().join("registry.secret")).unwrap();
        let secret_id = secret.id().to_vec();
        let mut ca = EnrollmentServiceClient::new(channel);
        ca.introduce(IntroduceRequest { secret_id }).await.is_ok()
    };
    assert!(!is_offered(&system).await);
    system.restart("ca", "--reset-registry").await;
    assert!(is_offered(&system).await);

    system.restart("registry", "").await;
    let token = system.cli("meter add b").succeeds().await;
    Meter::at(system.dir.path().join("b"))
        .enroll(&token)
        .succeeds()
        .await;
}

#[tokio::test]
async fn a_server_that_relays_the_issuers_proof_for_its_own_root_gets_no_secret() {
    /// As `gridseal_runtime::secret` stores it.
    #[derive(prost::Message)]
    struct Offer {
        #[prost(message, required, tag = "2")]
        introduction: gridseal_api::v1::IntroduceResponse,
    }
    const OFFERS: Table<Offer> = Table::new("secret offers");
    const STORE: Format = Format {
        kind: "registry store",
        version: 2,
    };

    let (mut genuine, mut impostor) = tokio::join!(Declared::start(), Declared::start());
    let ids = [&genuine, &impostor].map(|system| {
        let secret = JoinSecret::read(&system.dir.path().join("admin.secret"));
        secret.unwrap().id()
    });
    let mut stores = Vec::new();
    for system in [&mut genuine, &mut impostor] {
        system.stop("registry").await;
        stores.push(Store::open(&system.dir.path().join("registry"), STORE, 1 << 20).unwrap());
    }
    let overheard = stores[0].read(move |txn| txn.get(&OFFERS, ids[0]));
    let overheard = overheard.await.unwrap().unwrap();
    let forge = stores[1].write(move |txn| {
        let mut forged = txn.get(&OFFERS, ids[1])?.unwrap();
        forged.introduction.proof = overheard.introduction.proof;
        txn.put(&OFFERS, ids[0], &forged);
        Ok::<_, gridseal_store::Error>(())
    });
    forge.await.unwrap();
    drop(stores);

    impostor.launch("registry", "");
    impostor.all_healthy().await;
    impostor.write("victim.secret", &genuine.read("admin.secret"));
    let unproven = ["cannot prove that it has the secret"];
    impostor.login("victim", "victim").fails(&unproven).await;
}

#[tokio::test]
async fn a_mistake_in_the_members_file_stops_the_registry_and_changes_nothing() {
    let mut system = Declared::start().await;
    let (members, audit) = (
        system.read("members.toml"),
        system.cli("audit list").json().await,
    );
    system.stop("registry").await;
    system.write("short.secret", "password\n");
    system.write("twin.secret", &system.read("gateway.secret"));
    let spare = |role, more| members.clone() + &member("spare", role, more);
    let mistakes = [
        (members.clone() + &member("short", "admin", ""), "too short"),
        (
            members.clone() + &member("absent", "admin", ""),
            "absent.secret",
        ),
        (
            members.clone() + &member("twin", "admin", ""),
            "the same secret",
        ),
        (
            members.clone() + &member("admin", "admin", ""),
            "listed twice",
        ),
        (member("twin", "admin", ""), "was given to gateway/gateway"),
        (spare("ca", ""), "must be gateway"),
        (spare("admin", "adress = 'a:1'"), "unknown field `adress`"),
        (spare("provider", ""), "host:port"),
        (
            spare("gateway", "address = 'a:1'\nupstream = 'x'"),
            "cannot be the upstream",
        ),
        (
            spare("admin", "").replace("role = 'admin'", "role = 'operator'"),
            "cannot change",
        ),
    ];
    for (text, cause) in mistakes {
        system.write("members.toml", &text);
        system.serve("registry").fails(&[cause]).await;
    }
    system.write("members.toml", &members);
    system.launch("registry", "");
    system.all_healthy().await;
    assert_eq!(system.cli("audit list").json().await, audit);
}
