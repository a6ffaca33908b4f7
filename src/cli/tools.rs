//! `sluice tools`.

use http::Method;
use serde_json::Value;

use super::manage::{self, Manager};
use super::output::{self, Output, cell};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Options {
    /// Show what this role sees, and which rule decides
    #[arg(long, group = "caller")]
    role: Option<String>,
    /// The same for the key of this name, with its own values
    #[arg(long, group = "caller", value_name = "NAME")]
    key: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(config: Config, Options { role, key, output }: Options) -> Result<(), String> {
    let [role, key] = [role, key].map(|name| manage::escaped(&name.unwrap_or_default()));
    let manager = Manager::running_or_not(config).await?;
    let servers = manager.send(Method::GET, &format!("/sluice/servers?role={role}&key={key}"), Value::Null).await?;
    if manager.send(Method::GET, "/sluice/reload", Value::Null).await?["due"] == true {
        eprintln!("note: this is what the gateway runs with; `sluice reload` makes your edits live");
    }
    output.show(&servers, || match output::rows(&servers).map(describe).collect::<Vec<_>>() {
        none if none.is_empty() => "There are no MCP servers yet.\n".to_owned(),
        described => described.join("\n"),
    });
    Ok(())
}

fn describe(server: &Value) -> String {
    let reason = server["error"].as_str().map(|reason| format!(": {reason}")).unwrap_or_default();
    let state = output::visible(&format!(
        "{} at {}: {}{reason}",
        cell(&server["name"]),
        cell(&server["url"]),
        cell(&server["state"])
    ));
    let mut rows = Vec::new();
    for kind in ["tool", "prompt", "resource"] {
        for item in output::rows(&server[format!("{kind}s")]) {
            let reads = if item["read_only"] == true { "yes" } else { "-" };
            let verdict = if item["allowed"] == true { "visible" } else { "hidden" };
            rows.push([
                kind.to_owned(),
                cell(&item["name"]),
                reads.to_owned(),
                verdict.to_owned(),
                describe_rule(&item["rule"]),
            ]);
        }
    }
    for pattern in output::rows(&server["unmatched"]) {
        rows.push(["tool", &cell(pattern), "-", "-", "this pattern matches no tool"].map(String::from));
    }
    if rows.is_empty() {
        return format!("{state}\n");
    }
    let table = output::table(["KIND", "NAME", "READ-ONLY", "STATE", "RULE"], rows);
    table.lines().fold(format!("{state}\n"), |text, line| format!("{text}  {line}\n"))
}

/// In the words of `sluice.yaml`.
fn describe_rule(rule: &Value) -> String {
    let what = match (rule["list"].as_str(), rule["pattern"].as_str()) {
        (None, _) => return "-".to_owned(),
        (Some("approved"), _) => return "not as pinned".to_owned(),
        (Some("allowed"), None) => "not in allow".to_owned(),
        (Some("allowed"), Some(pattern)) => format!("allow {pattern}"),
        (Some("blocked"), Some(pattern)) => format!("block {pattern}"),
        (Some(list), pattern) => format!("{list} {}", pattern.unwrap_or_default()),
    };
    format!("{} ({})", what.trim_end(), cell(&rule["source"]).trim_start_matches("policy:"))
}
