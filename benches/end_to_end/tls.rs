//! HTTP/2 and new connections, beside nginx. The client is `h2load`, whose TLS is OpenSSL's.

use std::process::Command;
use std::time::Duration;

use crate::load::{self, Measured, Schedule};
use crate::rig::{Nginx, Node, Rig};
use crate::support::pki::Authority;
use crate::support::*;

struct H2load<'a> {
    pids: Vec<u32>,
    port: u16,
    request: &'a Request,
    body: &'a str,
    /// `None` for HTTP/2 on lasting connections. Otherwise each call has a connection of its own, and offers these.
    curves: Option<&'a str>,
}

pub fn run(rig: &Rig, schedule: Schedule) {
    let authority = Authority::new();
    let identity = authority.issue("localhost");
    let nginx = Nginx::proxy_with_tls(rig, &identity);
    let node = Node::start(BINARY, json!({}));
    let call = node.callers(rig).request("small.json", "tools/call");
    let plain_call = rig.request("small.json", "tools/call");
    let body = node.gateway.write("call.json", &call.body);
    let with_curves = |curves: Value| {
        let files = json!([{"cert_file": identity.cert_file, "key_file": identity.key_file}]);
        let options = json!({"use_ssl": true, "enable_http2": true, "certificates": files, "ssl_curves": curves});
        node.another(json!({"http_server_options": options}))
    };
    let [usual, narrowed] = [json!([]), json!(["X25519", "P-256"])].map(with_curves);

    println!("\n{:44} {:>9} {:>9} {:>6}", "CPU µs/req", "nginx", "sluice", "ratio");
    for (title, gateway, curves) in [
        ("a call over HTTP/2", &usual, None),
        ("a new connection, X25519 offered", &usual, Some("X25519")),
        ("a new connection, P-384 offered", &usual, Some("P-384")),
        ("a new connection, both offered", &usual, Some("X25519:P-384")),
        ("the same, with ssl_curves", &narrowed, Some("X25519:P-384")),
    ] {
        let body = body.to_str().unwrap();
        let costs = schedule.compare(&[
            H2load { pids: vec![nginx.pid()], port: nginx.port, request: &plain_call, body, curves },
            H2load {
                pids: vec![gateway.pid() as u32, node.redis.pid()],
                port: gateway.port,
                request: &call,
                body,
                curves,
            },
        ]);
        println!("{title:44} {:9.0} {:9.0} {:6.2}", costs[0].0, costs[1].0, costs[1].1);
    }
}

impl Measured for H2load<'_> {
    fn run(&self, length: Duration) -> f64 {
        let seconds = length.as_secs_f64();
        let (count, options) = match self.curves {
            None => ((seconds * 20_000.0) as usize, "-c4 -m4".to_owned()),
            Some(curves) => {
                let count = (seconds * 500.0) as usize;
                (count, format!("--h1 -c{count} -r5 --rate-period=10ms --groups={curves}"))
            }
        };
        let mut command = Command::new("h2load");
        command.args(options.split(' ')).args([&format!("-n{count}"), "-d", self.body]);
        for (name, value) in
            self.request.headers.iter().filter(|(name, _)| !matches!(name.as_str(), "Host" | "Content-Length"))
        {
            command.args(["-H", &format!("{name}: {value}")]);
        }
        command.arg(format!("https://127.0.0.1:{}{}", self.port, self.request.path));
        let before = load::cpu_seconds(&self.pids);
        let report = String::from_utf8(command.output().expect("cannot run h2load").stdout).unwrap();
        assert!(report.contains(&format!("status codes: {count} 2xx")), "{report}");
        (load::cpu_seconds(&self.pids) - before) * 1e6 / count as f64
    }
}
