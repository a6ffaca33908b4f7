//! What a start tells the person who is watching.

use std::io::Write;

use crate::gateway::Gateway;

/// Logs go to standard error, so this stands apart from them.
pub fn print(gateway: &Gateway) {
    let config = &gateway.config;
    let snapshot = gateway.snapshot();
    let servers = snapshot.catalog.apis().filter(|api| api.mcp.is_some() && api.is_active && !api.is_internal);
    let mut servers: Vec<_> = servers.collect();
    servers.sort_by_key(|api| !api.is_hub());
    let mut rows: Vec<_> =
        servers.iter().map(|api| (if api.is_hub() { "all servers" } else { &api.id }, api.url(config))).collect();
    let secret = config.secret_file.as_ref().map(|file| format!("  (its secret is in {})", file.display()));
    rows.push(("console", format!("{}/sluice/{}", config.control_url(), secret.unwrap_or_default())));

    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let mut text = format!("Sluice serves at {}\n\n", config.proxy_url());
    for (name, url) in rows {
        text += &format!("  {name:width$}  {url}\n");
    }
    if let Some(role) = snapshot.declared.roles.first() {
        text += &format!("\nA client needs a key: sluice keys add laptop --role {}\n", role.id);
    }
    // Whoever holds the other end may not be reading.
    std::thread::spawn(move || std::io::stdout().write_all(text.as_bytes()));
}
