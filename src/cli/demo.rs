//! `sluice demo`: a gateway in front of MCP servers, and what a real client finds there with each of two keys.

mod client;
mod notes;
mod tasks;

use http::Method;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use super::manage::Manager;
use super::output::{self, print};
use crate::base::document::Diagnostics;
use crate::base::outbound::{self, HttpClient};
use crate::config::Config;
use crate::server::{Server, Sockets};
use client::{Calls, View};

#[derive(clap::Args)]
pub struct Options {
    /// Your own MCP server's Streamable HTTP endpoint. None of its tools is run
    #[arg(long, value_name = "URL", value_parser = outbound::url)]
    upstream: Option<url::Url>,

    /// Exit after printing
    #[arg(long)]
    once: bool,
    /// Your own stdio server, after `--`. None of its tools is run
    #[arg(last = true, conflicts_with = "upstream")]
    command: Vec<String>,
}

pub async fn run(options: Options) -> Result<(), String> {
    let listen = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
    let mut stops = [listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?, listen(SignalKind::hangup())?];
    let folder = tempfile::Builder::new()
        .prefix("sluice-demo-")
        .tempdir()
        .map_err(|error| format!("cannot make a folder: {error}"))?;
    let show = async {
        let demo = Demo::start(folder.path(), &options).await?;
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

struct Demo {
    file: std::path::PathBuf,
    settings: String,
    /// Each one's name, and its entry in `sluice.yaml`.
    servers: Vec<(&'static str, String)>,
    is_own_server: bool,
    config: Config,
    manager: Manager,
}

impl Demo {
    async fn start(folder: &std::path::Path, options: &Options) -> Result<Self, String> {
        let servers = servers(folder, options).await?;
        let sockets = Sockets::on_free_ports().map_err(|error| format!("cannot listen on loopback: {error}"))?;
        let ports: Vec<_> = sockets.all().filter_map(|socket| Some(socket.local_addr().ok()?.port())).collect();
        let [port, control_port] = ports[..] else { return Err("cannot listen on loopback".into()) };
        let settings = format!("listen_port: {port}\ncontrol_api_port: {control_port}\n");

        let file = folder.join("sluice.yaml");
        write(&file, &format!("{settings}{}", declarations(&servers, &[])))?;
        let mut environment = super::environment();
        // They are meant for the user's own gateway.
        environment.retain(|name, _| !name.starts_with("TYK_GW_"));
        let mut config =
            Config::load(&file, &environment, &mut Diagnostics::default()).map_err(|error| error.to_string())?;
        config.ensure_secret().map_err(|error| error.to_string())?;
        config.worker_threads = 1;
        let (mut server, faults) =
            Server::prepare(config.clone(), &sockets).await.map_err(|invalid| invalid.to_string())?;
        if let Some(fault) = faults.first() {
            return Err(fault.invalid.to_string());
        }
        server.start();
        let manager = Manager::of_running_gateway(config.clone())?;
        Ok(Self {
            file,
            settings,
            servers,
            is_own_server: options.upstream.is_none() && options.command.is_empty(),
            config,
            manager,
        })
    }

    /// Gives the reader its rules, which depend on what each server offers. Returns the whole file.
    async fn add_reader(&self) -> Result<String, String> {
        let offered = self.manager.send(Method::GET, "/sluice/servers", Value::Null).await?;
        let mut rules = Vec::new();
        for server in output::rows(&offered) {
            if let Some(reason) = server["error"].as_str() {
                return Err(format!("cannot talk to the MCP server: {}", output::visible(reason)));
            }
            rules.push((output::cell(&server["name"]), reader_rules(server)));
        }
        let text = format!("{}{}", self.settings, declarations(&self.servers, &rules));
        write(&self.file, &text)?;
        self.manager.send(Method::POST, "/sluice/reload", Value::Null).await?;
        Ok(text)
    }

    async fn key(&self, role: &str) -> Result<Value, String> {
        self.manager.send(Method::POST, "/sluice/keys", json!({ "name": role, "roles": [role] })).await
    }

    async fn report(&self) -> Result<String, String> {
        let file: String = self.add_reader().await?.lines().map(|line| format!("  {line}\n")).collect();
        let path = if let [(only, _)] = &self.servers[..] { format!("/{only}/mcp") } else { "/mcp".to_owned() };
        let endpoint = format!("{}{path}", self.config.proxy_url());
        let calls = if self.is_own_server { Calls::All } else { Calls::OnlyHidden };
        let http = HttpClient::direct(Default::default(), false).inner().await?;
        let look = async |key: &str, everything: Option<&View>| {
            let view = View::through(http.clone(), &endpoint, key, everything, calls).await;
            view.map_err(|error| format!("the demo's MCP client failed: {error}"))
        };
        let admin = output::cell(&self.key("admin").await?["key"]);
        let issued = self.key("reader").await?;
        let reader = output::cell(&issued["key"]);
        let everything = look(&admin, None).await?;
        let table = everything.beside(&look(&reader, Some(&everything)).await?, ["admin key", "reader key"]);

        let curl = |key: &str| {
            let headers = "-H 'Content-Type: application/json' -H 'Accept: application/json, text/event-stream'";
            let (method, params) =
                if self.is_own_server { ("tools/list", json!({})) } else { ("initialize", client::greeting()) };
            let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
            format!("  curl {endpoint} -H 'Authorization: Bearer {key}' \\\n    {headers} \\\n    -d '{body}'\n")
        };
        Ok(format!(
            "Sluice runs with this sluice.yaml:\n\n{file}\n\
             What an MCP client finds at {endpoint} with a key of each role:\n\n{table}\n\
             Try the admin key, and then the reader key:\n\n{}\n{}\n\
             Or give the reader key to your MCP client:\n\n{:#}\n\n\
             The console:\n\n  {}/sluice/#secret={}\n",
            curl(&admin),
            curl(&reader),
            issued["client"],
            self.config.control_url(),
            self.config.secret.expose(),
        ))
    }
}

async fn servers(folder: &std::path::Path, options: &Options) -> Result<Vec<(&'static str, String)>, String> {
    if let Some(url) = &options.upstream {
        return Ok(vec![("yours", format!("{{ url: {} }}", json!(url.as_str())))]);
    }
    if let [program, args @ ..] = &options.command[..] {
        let cwd = std::env::current_dir().map_err(|error| format!("cannot find the working folder: {error}"))?;
        let entry =
            format!("{{ command: {}, args: {}, cwd: {} }}", json!(program), json!(args), json!(cwd.to_string_lossy()));
        return Ok(vec![("yours", entry.replace("${", "$${"))]);
    }
    let notes = notes::serve().await.map_err(|error| format!("cannot start the MCP server: {error}"))?;
    let tasks = tasks::serve().await.map_err(|error| format!("cannot start the HTTP API: {error}"))?;
    write(&folder.join("tasks.yaml"), tasks::DOCUMENT)?;
    Ok(vec![
        ("notes", format!("{{ url: \"{notes}\" }}")),
        ("tasks", format!("{{ url: \"{tasks}\", openapi: tasks.yaml }}")),
    ])
}

fn write(file: &std::path::Path, text: &str) -> Result<(), String> {
    std::fs::write(file, text).map_err(|error| format!("cannot write {}: {error}", file.display()))
}

/// The servers, an admin who may use them all, and a reader with `rules` for each.
fn declarations(servers: &[(&str, String)], rules: &[(String, String)]) -> String {
    let entries: String = servers.iter().map(|(name, entry)| format!("  {name}: {entry}\n")).collect();
    let whole = servers.iter().map(|(name, _)| format!("{name}: {{}}")).collect::<Vec<_>>().join(", ");
    let restricted: String = rules.iter().map(|(name, rules)| format!("      {name}:\n{rules}")).collect();
    format!(
        "servers:\n{entries}roles:\n  admin:\n    servers: {{ {whole} }}\n  reader:\n    quota: 10000/day\n    servers:\n{restricted}"
    )
}

/// Only reading, and nothing that sounds private. Names count only where no tool has annotations.
fn reader_rules(server: &Value) -> String {
    let is_annotated = output::rows(&server["tools"]).any(|tool| !tool["read_only"].is_null());
    let reading = if is_annotated { "read_only: true" } else { r#"allow: ["(get|list|read|search).*"]"# };
    let private = r#"block: [".*(admin|secret|env).*"]"#;
    let others = ["prompts", "resources"].into_iter().filter(|kind| output::rows(&server[kind]).next().is_some());
    let lines = [reading.to_owned(), private.to_owned()]
        .into_iter()
        .chain(others.map(|kind| format!("{kind}: {{ {private} }}")));
    lines.map(|line| format!("        {line}\n")).collect()
}
