//! `sluice demo`: a gateway in front of an MCP server, and what a real client finds there with each of two keys.

mod client;
mod notes;

use std::collections::BTreeMap;
use std::io::Write;

use http::Method;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use super::manage::Manager;
use crate::base::hash;
use crate::base::outbound::{self, HttpClient};
use crate::config::Config;
use crate::definition::EXTENSION;
use crate::server::{Server, Sockets};
use client::{Calls, View};

const API_ID: &str = "demo";

#[derive(clap::Args)]
pub struct Options {
    /// Your own MCP server's Streamable HTTP endpoint. None of its tools is run
    #[arg(long, value_name = "URL", value_parser = outbound::url)]
    upstream: Option<url::Url>,

    /// Exit after printing
    #[arg(long)]
    once: bool,
}

pub async fn run(options: Options) -> Result<(), String> {
    let listen = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
    let mut stops = [listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?, listen(SignalKind::hangup())?];
    let folder = tempfile::Builder::new()
        .prefix("sluice-demo-")
        .tempdir()
        .map_err(|error| format!("cannot make a folder: {error}"))?;
    let show = async {
        let demo = Demo::start(folder.path(), options.upstream).await?;
        print(&demo.report().await?);
        if !options.once {
            print("\nServing until Ctrl-C.\n");
            std::future::pending::<()>().await;
        }
        Ok(())
    };
    tokio::select! {
        outcome = show => outcome,
        _ = futures::future::select_all(stops.iter_mut().map(|stop| Box::pin(stop.recv()))) => Ok(()),
    }
}

/// Through the gateway, every failure to connect would look alike.
async fn reachable(url: url::Url) -> Result<url::Url, String> {
    let request = HttpClient::direct(Default::default(), false).request(Method::OPTIONS, url.clone()).await?;
    match request.send().await {
        Err(error) if error.is_connect() => {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
            let cause = causes.last().map(ToString::to_string).unwrap_or_default();
            Err(format!("cannot connect to the MCP server at {url}: {cause}"))
        }
        _ => Ok(url),
    }
}

/// A reader that has gone, such as `head`, is no reason to skip the clean-up.
fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}

struct Demo {
    upstream: url::Url,
    is_own_server: bool,
    endpoint: String,
    manager: Manager,
}

impl Demo {
    async fn start(folder: &std::path::Path, upstream: Option<url::Url>) -> Result<Self, String> {
        let is_own_server = upstream.is_none();
        let upstream = match upstream {
            Some(url) => reachable(url).await?,
            None => notes::serve().await.map_err(|error| format!("cannot start the MCP server: {error}"))?,
        };
        let sockets = Sockets::on_free_ports().map_err(|error| format!("cannot listen on loopback: {error}"))?;
        let ports: Vec<_> = sockets.all().filter_map(|socket| Some(socket.local_addr().ok()?.port())).collect();
        let [port, control_port] = ports[..] else { return Err("cannot listen on loopback".into()) };

        let secret = hash::random_id();
        let settings = json!({ "listen_port": port, "control_api_port": control_port, "secret": secret, "worker_threads": 1, "hash_keys": true, "hash_key_function": "sha256", "enable_hashed_keys_listing": true });
        let (config, _) =
            Config::from_document(settings, folder, &BTreeMap::new()).map_err(|invalid| invalid.to_string())?;
        Server::prepare(config, &sockets).await.map_err(|invalid| invalid.to_string())?.0.start();

        let endpoint = format!("http://127.0.0.1:{port}/mcp");
        let control = format!("http://127.0.0.1:{control_port}");
        let demo = Self {
            upstream,
            is_own_server,
            endpoint,
            manager: Manager {
                url: control,
                secret: secret.into(),
                http: HttpClient::direct(Default::default(), false),
                host: String::new(),
            },
        };
        demo.manager.send(Method::POST, "/tyk/mcps", demo.definition()).await?;
        demo.manager.send(Method::GET, "/tyk/reload", json!({})).await?;
        Ok(demo)
    }

    fn definition(&self) -> Value {
        let authentication = json!({ "enabled": true, "stripAuthorizationData": true, "securitySchemes": { "key": { "enabled": true } } });
        json!({
            "openapi": "3.0.3",
            "info": { "title": "Demo", "version": "1" },
            "paths": {},
            "components": { "securitySchemes": { "key": { "type": "apiKey", "in": "header", "name": "Authorization" } } },
            "security": [{ "key": [] }],
            EXTENSION: {
                "info": { "id": API_ID, "name": "Demo", "state": { "active": true } },
                "upstream": { "url": self.upstream.as_str(), "preserveTrailingSlash": { "enabled": true } },
                "server": { "listenPath": { "value": "/mcp", "strip": true }, "authentication": authentication },
            },
        })
    }

    async fn key(&self, alias: &str, rules: &Value) -> Result<String, String> {
        let session = json!({ "alias": alias, "quota_max": 10_000, "quota_renewal_rate": 86_400, "access_rights": { API_ID: { "api_id": API_ID, "mcp_access_rights": rules } } });
        Ok(self.manager.send(Method::POST, "/tyk/keys", session).await?["key"].as_str().unwrap_or_default().to_owned())
    }

    async fn report(&self) -> Result<String, String> {
        let calls = if self.is_own_server { Calls::All } else { Calls::OnlyHidden };
        let look = async |key: &str, everything: Option<&View>| {
            let view = View::through(self.manager.http.inner().await?, &self.endpoint, key, everything, calls).await;
            view.map_err(|error| format!("cannot talk to the MCP server at {}: {error}", self.upstream))
        };
        let admin = self.key("admin", &json!({})).await?;
        let everything = look(&admin, None).await?;
        let rules = everything.read_only_rules();
        let reader = self.key("reader", &rules).await?;
        let restricted = look(&reader, Some(&everything)).await?;

        let Self { upstream, endpoint, .. } = self;
        let control = &self.manager.url;
        let secret = self.manager.secret.expose();
        let table = everything.beside(&restricted, ["admin key", "reader key"]);
        let curl = |key: &str| {
            let headers = "-H 'Content-Type: application/json' -H 'Accept: application/json, text/event-stream'";
            let (method, params) =
                if self.is_own_server { ("tools/list", json!({})) } else { ("initialize", client::greeting()) };
            let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
            format!("  curl {endpoint} -H 'Authorization: Bearer {key}' \\\n    {headers} \\\n    -d '{body}'\n")
        };
        let server =
            json!({ "type": "http", "url": endpoint, "headers": { "Authorization": format!("Bearer {reader}") } });
        Ok(format!(
            "Sluice at {endpoint} stands in front of {upstream}.\n\
             The admin key has no rules. The reader key has these:\n\n  {rules}\n\n\
             What an MCP client finds with each:\n\n{table}\n\
             Try the admin key, and then the reader key:\n\n{}\n{}\n\
             Or give the reader key to your MCP client:\n\n{:#}\n\n\
             The management API:\n\n  curl {control}/tyk/mcps -H 'X-Tyk-Authorization: {secret}'\n\n\
             The console:\n\n  {control}/sluice/#secret={secret}\n",
            curl(&admin),
            curl(&reader),
            json!({ "mcpServers": { "sluice-demo": server } }),
        ))
    }
}
