//! Keeps a process that drains after an upgrade in step with the files. It no longer has a port on which to be told to reload.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::base::document;
use crate::config::Config;
use crate::gateway::Gateway;

const INTERVAL: Duration = Duration::from_millis(500);

type Listing = Vec<(PathBuf, Option<(SystemTime, u64)>)>;

pub async fn run(gateway: Arc<Gateway>) {
    let mut loaded = None;
    loop {
        let listing = Some(gateway.blocking(|gateway| list(&gateway.config)).await);
        if listing != loaded {
            gateway.reload().await;
            loaded = listing;
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

fn list(config: &Config) -> Listing {
    let folders = [&config.app_path, config.policies.folder()];
    let files =
        folders.into_iter().flat_map(|folder| document::json_files(&Path::new(".").join(folder)).unwrap_or_default());
    let describe = |file: PathBuf| {
        let state = file.metadata().ok().and_then(|facts| Some((facts.modified().ok()?, facts.len())));
        (file, state)
    };
    files.chain(config.servers_file.as_ref().map(|file| file.path.clone())).map(describe).collect()
}
