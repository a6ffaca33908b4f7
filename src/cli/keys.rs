//! `sluice keys`.

use http::Method;
use serde_json::{Value, json};

use super::manage::{self, Manager};
use super::output::{self, Output, cell};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Issue a key, and print it once
    Add {
        /// Whose key it is, such as laptop or ci
        name: String,
        /// A role of sluice.yaml, or a policy. May be repeated
        #[arg(long, required = true)]
        role: Vec<String>,
        /// A value for ${key.NAME}, which is kept sealed. NAME alone takes it from the environment. May be repeated
        #[arg(long, value_name = "NAME=VALUE", value_parser = parse_value)]
        set: Vec<(String, String)>,
        /// How long the key works, such as 12h or 30d
        #[arg(long, value_name = "TIME", value_parser = parse_lifetime)]
        expires: Option<u32>,
    },
    /// List the keys
    List,
    /// Delete a key, which ends its open streams too
    Revoke { name: String },
}

pub async fn run(mut config: Config, Options { command, output }: Options) -> Result<(), String> {
    if let Some(file) = &mut config.servers_file {
        file.skips_broken_servers = true;
    }
    let manager = Manager::running_or_not(config).await?;
    match command {
        Command::Add { name, role, set, expires } => {
            let order = json!({ "name": name, "roles": role, "values": Value::from_iter(set), "expires_in": expires });
            let issued = manager.send(Method::POST, "/sluice/keys", order).await?;
            output.show(&issued, || introduce(&issued));
        }
        Command::List => {
            let keys = manager.send(Method::GET, "/sluice/keys", Value::Null).await?;
            output.show(&keys, || tabulate(&keys));
        }
        Command::Revoke { name } => {
            let answer =
                manager.send(Method::DELETE, &format!("/sluice/keys/{}", manage::escaped(&name)), Value::Null).await?;
            output.show(&answer, || format!("Revoked the key {name}.\n"));
        }
    }
    Ok(())
}

fn introduce(issued: &Value) -> String {
    let mut text =
        format!("The key {} is shown only this once:\n\n  {}\n", cell(&issued["name"]), cell(&issued["key"]));
    if issued["client"]["mcpServers"].as_object().is_some_and(|servers| !servers.is_empty()) {
        text += &format!("\nFor your MCP client's configuration:\n\n{:#}\n", issued["client"]);
    }
    for name in output::rows(&issued["missing_values"]).map(cell) {
        text += &format!(
            "\nA server that needs ${{key.{name}}} will refuse this key. Issue it with --set {name}=… for that.\n"
        );
    }
    text
}

fn tabulate(keys: &Value) -> String {
    let row = |key: &Value| {
        let name = if key["name"] == "" { &key["hash"] } else { &key["name"] };
        [name, &key["roles"], &key["values"], &key["created"], &key["expires"]].map(cell)
    };
    output::table(["NAME", "ROLES", "VALUES", "CREATED", "EXPIRES"], output::rows(keys).map(row))
}

fn parse_value(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((_, "")) => Err("the value is empty"),
        Some((name, value)) => Ok((name.to_owned(), value.to_owned())),
        None => std::env::var(text)
            .map(|value| (text.to_owned(), value))
            .map_err(|_| "write NAME=VALUE, or set a variable of this name"),
    }
}

fn parse_lifetime(text: &str) -> Result<u32, &'static str> {
    let seconds = || {
        let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let units = [("s", 1), ("m", 60), ("min", 60), ("h", 3600), ("d", 86_400), ("w", 7 * 86_400)];
        count.parse::<u32>().ok()?.checked_mul(units.iter().find(|(name, _)| *name == unit)?.1)
    };
    seconds().filter(|seconds| *seconds > 0).ok_or("write a number with s, m, h, d or w, such as 30d")
}
