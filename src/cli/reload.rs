//! `sluice reload`.

use http::Method;
use serde_json::Value;

use super::manage::Manager;
use super::output::{self, Output, cell};
use crate::config::Config;

pub async fn run(config: Config, output: Output) -> Result<(), String> {
    let reloaded = Manager::of_running_gateway(config)?.send(Method::POST, "/sluice/reload", Value::Null).await;
    let answer = reloaded.map_err(|errors| format!("{errors}\nNothing has changed."))?;
    let row = |api: &Value| [cell(&api["name"]), cell(&api["url"])];
    output.show(&answer, || {
        let table = output::table(["NAME", "URL"], output::rows(&answer["apis"]).map(row));
        format!("{table}\nThese are live, with the roles: {}\n", cell(&answer["roles"]))
    });
    Ok(())
}
