//! `sluice explain`: puts one question to the gateway that runs with this configuration.

use http::Method;
use serde_json::{Value, json};

use super::manage::Manager;
use crate::base::document::as_text;
use crate::config::Config;

#[derive(clap::Args)]
pub struct Options {
    /// The server's name, or the API's id. The default is the hub
    #[arg(long, visible_alias = "server", value_name = "ID", default_value = crate::definition::declared::HUB_ID)]
    api: String,
    /// The key, or - to read it from standard input
    #[arg(long, group = "caller")]
    key: Option<String>,
    /// The key's hash, as logs show it
    #[arg(long, group = "caller", value_name = "HASH")]
    key_hash: Option<String>,
    /// In place of a key, a caller who has this role or policy. May be repeated
    #[arg(long, visible_alias = "role", group = "caller", value_name = "ID")]
    policy: Vec<String>,
    /// The API's version
    #[arg(long, value_name = "NAME")]
    api_version: Option<String>,
    /// A tool's arguments
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Value>(text))]
    arguments: Option<Value>,
    /// Print the management API's answer as it is
    #[arg(long)]
    json: bool,
    /// A JSON-RPC method such as tools/call, or an HTTP method such as GET
    method: String,
    /// The name of a tool or a prompt, a resource's URI, or a path
    target: Option<String>,
}

/// A refusal is an error, so that a script can go by the exit status.
pub async fn run(config: Config, options: Options) -> Result<(), String> {
    let Options { api, mut key, key_hash, policy, api_version, arguments, json, method, target } = options;
    if key.as_deref() == Some("-") {
        key = Some(std::io::read_to_string(std::io::stdin()).map_err(|error| error.to_string())?.trim().to_owned());
    }
    let mut question = json!({ "api_id": api, "key": key, "key_hash": key_hash, "policies": policy, "version": api_version, "method": method });
    if method.bytes().all(|byte| byte.is_ascii_uppercase()) {
        question["path"] = target.into();
    } else {
        question["params"] =
            json!({ if method.starts_with("resources/") { "uri" } else { "name" }: target, "arguments": arguments });
    }

    let answer = Manager::of_running_gateway(config)?.send(Method::POST, "/sluice/explain", question).await?;
    let rule = &answer["rule"];
    let verdict = if answer["allowed"] == true { "allowed" } else { "refused" };
    let verdict = answer["server"].as_str().map_or(verdict.to_owned(), |server| format!("{verdict} on {server}"));
    let source = as_text(&rule["source"]);
    let list = as_text(&rule["list"]);
    match &rule["pattern"] {
        _ if json => println!("{answer:#}"),
        _ if rule.is_null() => println!("{verdict}"),
        Value::Null => println!("{verdict} by {source}: not on the {list} list"),
        pattern => println!("{verdict} by {source}: {list} {pattern}"),
    }
    if answer["allowed"] == true {
        Ok(())
    } else {
        Err(format!("{} {}", answer["status"], as_text(&answer["message"])))
    }
}
