//! `sluice approvals`.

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
    /// List the calls that wait
    List,
    /// Let one call run
    Approve { id: String },
    /// Refuse one call
    Deny {
        id: String,
        /// What the agent is told
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
}

pub async fn run(config: Config, Options { command, output }: Options) -> Result<(), String> {
    let manager = Manager::of_running_gateway(config)?;
    let (id, action, reason) = match command {
        Command::Approve { id } => (id, "approve", None),
        Command::Deny { id, reason } => (id, "deny", reason),
        Command::List => {
            let calls = manager.send(Method::GET, "/sluice/approvals", Value::Null).await?;
            output.show(&calls, || {
                output::table(["ID", "SERVER", "TOOL", "CALLER", "AGE", "ARGUMENTS"], output::rows(&calls).map(row))
            });
            return Ok(());
        }
    };
    let path = format!("/sluice/approvals/{}/{action}", manage::escaped(&id));
    let call = manager.send(Method::POST, &path, json!({ "reason": reason })).await?;
    let [decision, tool, server] = ["decision", "tool", "server"].map(|name| output::visible(&cell(&call[name])));
    output.show(&call, || format!("The call of {tool} on {server} is {decision}.\n"));
    Ok(())
}

fn row(call: &Value) -> [String; 6] {
    let caller = if call["caller"] == "" { &call["key_hash"] } else { &call["caller"] };
    [
        cell(&call["id"]),
        cell(&call["server"]),
        cell(&call["tool"]),
        cell(caller),
        format!("{} s", call["age"]),
        call["arguments"].to_string(),
    ]
}
