//! docs/bridges.md

use super::{Page, enrol, running_system};
use crate::bridges::make_certificates;

const BROKER: &str = "user root\nlog_dest none\nallow_anonymous true\nlistener 1883 127.0.0.1\n\
    listener 8883 127.0.0.1\ncertfile server.pem\nkeyfile server.key\n";

const RECEIVER: &str = "import http.server as h
class Receiver(h.BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.rfile.read(int(self.headers['content-length'])).decode(), flush=True)
        self.send_response(204)
        self.end_headers()
h.HTTPServer(('127.0.0.1', 8080), Receiver).serve_forever()
";

#[tokio::test]
#[ignore = "needs root and the tools of .ci/tools"]
async fn bridges() {
    let (mut page, mut shell) = (Page::open("docs/bridges.md"), running_system().await);
    enrol(&shell, "flat-1", "flat-1").await;
    let simulate = "gridseal-meter run --dir flat-1 --simulate --once";
    shell.run(simulate).await;
    make_certificates(&shell.path(""));
    shell.write("broker.conf", BROKER);
    shell.write("broker.password", "any\n");
    shell.start_job("mosquitto -c broker.conf");
    shell.paste(page.block("Give a bridge a login")).await;

    let retained = |topic: &str| format!("mosquitto_sub -h 127.0.0.1 -C 1 -W 5 -t '{topic}'");
    let status = retained("gridseal/bridges/+/status");
    for heading in [
        "Show a home in Home Assistant",
        "Protect the way to the broker",
    ] {
        let [bridge] = page.commands(heading);
        let bridge = shell.start(bridge);
        shell.soon_prints(&status, "online").await;
        let sensor = retained("homeassistant/sensor/gridseal__flat-1/import/config");
        shell.soon_prints(sensor, "total_increasing").await;
        bridge.stop().await;
        shell.soon_prints(&status, "offline").await;
    }

    shell.write("receiver.py", RECEIVER);
    let mut receiver = shell.start("python3 receiver.py 2>/dev/null");
    let [login, key, bridge] = page.commands("Post to a webhook");
    shell.paste([login, key]).await;
    let _bridge = shell.start(bridge);
    assert!(receiver.line().await.contains(r#""meter":"flat-1""#));
}
