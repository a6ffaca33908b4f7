//! `sluice check`.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::access::{self, KeyStore};
use crate::base::document::{self, Diagnostic, Diagnostics};
use crate::config::Config;
use crate::gateway::Snapshot;
use crate::server;
use crate::store::Store;

const KEYS_TIME_LIMIT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    /// Leave out the keys, for which the store must be read
    #[arg(long)]
    files_only: bool,
}

pub fn run(conf: &Path, options: &Options) -> Result<(), String> {
    let mut diagnostics = Diagnostics::default();
    let config = Arc::new(super::load_config(conf, &mut diagnostics)?);
    diagnostics.errors.extend(server::check(&config).err().map(|invalid| Diagnostic::new(conf, invalid)));
    if !config.app_path.is_dir() && config.servers_file.is_none() {
        diagnostics.warn(conf, "app_path", format_args!("{} is not a folder", config.app_path.display()));
    }
    let snapshot = Snapshot::default().reload(&config, &mut diagnostics);
    let mut warnings = diagnostics.warnings.len();
    for warning in &diagnostics.warnings {
        eprintln!("warning: {warning}");
    }
    for error in &diagnostics.errors {
        eprintln!("error: {error}");
    }
    if !diagnostics.errors.is_empty() {
        return Err(format!("errors found: {}", diagnostics.errors.len()));
    }
    if !options.files_only {
        let in_time = async {
            let checked = tokio::time::timeout(KEYS_TIME_LIMIT, check_keys(&config, &snapshot, &mut warnings)).await;
            checked.unwrap_or_else(|_| Err(format!("that takes more than {KEYS_TIME_LIMIT:?}")))
        };
        if let Err(reason) = super::block_on(in_time) {
            eprintln!("note: not all keys were checked: {reason}");
        }
    }
    let apis = snapshot.catalog.definitions().len();
    let policies = snapshot.policies.iter().count();
    let warnings = if warnings == 0 { String::new() } else { format!(" Warnings: {warnings}.") };
    let mut counts = format!("APIs: {apis}. Policies: {policies}.");
    if config.servers_file.is_some() {
        let servers = snapshot.catalog.apis().filter(|api| api.server.is_some() && !api.is_hub()).count();
        let roles = snapshot.declared.roles.len();
        let others =
            format!(" Other APIs: {}. Policies: {}.", apis - snapshot.declared.servers.len(), policies - roles);
        let has_others = apis + policies > snapshot.declared.servers.len() + roles;
        counts = format!("Servers: {servers}. Roles: {roles}.{}", if has_others { &others } else { "" });
    }
    println!("{} is sound. {counts}{warnings}", conf.display());
    Ok(())
}

async fn check_keys(config: &Arc<Config>, snapshot: &Snapshot, warnings: &mut usize) -> Result<(), String> {
    let Some(store) = Store::open_to_read(config).await.map_err(|invalid| invalid.to_string())? else { return Ok(()) };
    let keys = KeyStore::new(Arc::new(store), config.clone());
    for id in keys.ids().await.map_err(|error| error.to_string())? {
        let Some(stored) = keys.by_id(&id).await.map_err(|error| error.to_string())?.stored else { continue };
        let slips = match document::parse(stored.value.as_bytes()) {
            Ok(document) => snapshot.slips_in_key(&document),
            Err(invalid) => vec![invalid],
        };
        for slip in slips {
            eprintln!("warning: key {}: {slip}", access::label_of(&id, config));
            *warnings += 1;
        }
    }
    Ok(())
}
