//! A bundle: a ZIP with a manifest, which names an API's hooks and holds their scripts.
//!
//! It is read in memory and never unpacked, so no name in it can lead anywhere.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::base::document::{self, AtField, Invalid};
use crate::base::{hash, outbound};
use crate::config::{Config, HttpClients};

const MANIFEST: &str = "manifest.json";
/// Of the archive, and of all that is taken out of it.
const MAX_SIZE: u64 = 32 << 20;
const MAX_FILES: usize = 1000;
const TIMEOUT: Duration = Duration::from_secs(5);
const ATTEMPTS: usize = 2;

/// So that a silent server holds up a reload once, and not once for each API.
static LAST_TIMEOUT: Mutex<Option<Instant>> = Mutex::new(None);

pub struct Bundle {
    /// Takes the place of the definition's.
    pub custom_middleware: Value,
    files: BTreeMap<PathBuf, Vec<u8>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Manifest {
    file_list: Vec<String>,
    custom_middleware: Value,
    checksum: String,
    signature: String,
}

impl Bundle {
    /// Takes what a Tyk node has unpacked, or else the copy from an earlier download, or else downloads it. Blocks.
    pub fn load(name: &str, config: &Config) -> Result<Self, Invalid> {
        let stem = hash::md5(name);
        let unpacked = config.middleware_path.join("bundles").join(&stem);
        if !document::is_default(&config.middleware_path) && unpacked.join(MANIFEST).is_file() {
            let is_checked =
                !document::is_default(&config.public_key_path) && !config.skip_verify_existing_plugin_bundle;
            let open = |name: &Path, room| read_within(std::fs::File::open(unpacked.join(name))?, room);
            return Self::read(open, is_checked.then_some(config));
        }
        let copy = config.state_path.join("bundles").join(stem + ".zip");
        if let Some(kept) = std::fs::read(&copy).ok().and_then(|archive| Self::unzip(&archive, config).ok()) {
            return Ok(kept);
        }
        let archive = download(name, config).map_err(|problem| format!("cannot download it: {problem}"))?;
        let bundle = Self::unzip(&archive, config)?;
        if config.keeps_bundles
            && let Err(error) = document::replace_file(&copy, &archive, 0o640)
        {
            tracing::warn!(%error, "cannot keep a bundle in {}, so each reload downloads it", copy.display());
        }
        Ok(bundle)
    }

    pub fn file(&self, path: &Path) -> Result<String, Invalid> {
        let bytes = plain(path).and_then(|path| self.files.get(&path));
        let bytes = bytes.ok_or_else(|| format!("the bundle's file_list lacks {}", path.display()))?;
        Ok(String::from_utf8_lossy(&document::to_utf8(bytes)?).into_owned())
    }

    fn unzip(archive: &[u8], config: &Config) -> Result<Self, Invalid> {
        let mut archive =
            zip::ZipArchive::new(Cursor::new(archive)).map_err(|error| format!("expected a ZIP: {error}"))?;
        let open = |name: &Path, room| {
            let spellings = [name.to_owned(), Path::new(".").join(name)];
            let index = spellings.iter().find_map(|name| archive.index_for_name(&name.to_string_lossy()));
            read_within(archive.by_index(index.ok_or(std::io::ErrorKind::NotFound)?)?, room)
        };
        Self::read(open, Some(config))
    }

    /// `open` gives a file, if it is no larger than it is told. Without `trust`, nothing is verified.
    fn read(
        mut open: impl FnMut(&Path, u64) -> std::io::Result<Vec<u8>>,
        trust: Option<&Config>,
    ) -> Result<Self, Invalid> {
        let mut room = MAX_SIZE;
        let mut take = |name: &str| {
            let path = plain(name.as_ref()).ok_or_else(|| format!("{name:?} leads out of the bundle"))?;
            let bytes = open(&path, room).map_err(|error| format!("cannot read {name:?} in it: {error}"))?;
            room -= bytes.len() as u64;
            Ok::<_, Invalid>((path, bytes))
        };
        let (_, text) = take(MANIFEST)?;
        let manifest: Manifest =
            document::parse_within(&text, 100_000).and_then(|text| document::read(&text)).at(MANIFEST)?;
        if !manifest.custom_middleware.is_object() {
            return Err(Invalid::new(MANIFEST, "expected custom_middleware"));
        }
        if manifest.file_list.len() > MAX_FILES {
            return Err(format!("expected at most {MAX_FILES} files").into());
        }
        let files = manifest.file_list.iter().map(|name| take(name)).collect::<Result<Vec<_>, _>>()?;
        if let Some(config) = trust {
            manifest.verify(&files.iter().map(|(_, bytes)| &bytes[..]).collect::<Vec<_>>().concat(), config)?;
        }
        Ok(Self { custom_middleware: manifest.custom_middleware, files: files.into_iter().collect() })
    }
}

impl Manifest {
    /// `contents` is the listed files, one after another.
    fn verify(&self, contents: &[u8], config: &Config) -> Result<(), Invalid> {
        if !hex::encode(Md5::digest(contents)).eq_ignore_ascii_case(&self.checksum) {
            return Err("its files do not have the manifest's checksum".into());
        }
        let path = &config.public_key_path;
        if document::is_default(path) {
            return Ok(());
        }
        let pem = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let key =
            DecodingKey::from_rsa_pem(&pem).map_err(|_| format!("{} is no RSA public key in PEM", path.display()))?;
        if self.signature.is_empty() {
            return Err("it is not signed, and public_key_path is set".into());
        }
        let signature = BASE64_URL_SAFE_NO_PAD.encode(BASE64_STANDARD.decode(&self.signature).unwrap_or_default());
        match jsonwebtoken::crypto::verify(&signature, contents, &key, Algorithm::RS256) {
            Ok(true) => Ok(()),
            _ => Err("its signature is not by the key at public_key_path".into()),
        }
    }
}

/// Without `./`. `None` for a path that is absolute, or has `..`.
fn plain(path: &Path) -> Option<PathBuf> {
    let parts = path.components().filter(|part| *part != Component::CurDir);
    parts.map(|part| matches!(part, Component::Normal(_)).then_some(part)).collect()
}

fn read_within(source: impl Read, room: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(room + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > room {
        return Err(std::io::Error::other(format!("the bundle is over the limit of {} MiB", MAX_SIZE >> 20)));
    }
    Ok(bytes)
}

fn download(name: &str, config: &Config) -> Result<Vec<u8>, String> {
    if !config.enable_bundle_downloader {
        return Err("expected enable_bundle_downloader in the configuration".to_owned());
    }
    plain(name.as_ref()).ok_or("expected a name below bundle_base_url")?;
    let mut url = Url::parse(&config.bundle_base_url).map_err(|_| "expected a URL in bundle_base_url")?;
    let mut segments = url.path_segments_mut().map_err(|()| "expected a URL in bundle_base_url")?;
    segments.pop_if_empty().extend(name.split('/'));
    drop(segments);
    if url.scheme() == "file" {
        let path = url.to_file_path().map_err(|()| "expected an absolute path in bundle_base_url")?;
        return std::fs::File::open(path)
            .and_then(|file| read_within(file, MAX_SIZE))
            .map_err(|error| error.to_string());
    }
    if LAST_TIMEOUT.lock().is_some_and(|last| last.elapsed() < TIMEOUT) {
        return Err("the bundles' server has just failed to answer".to_owned());
    }
    let began = Instant::now();
    // The caller may be on a runtime, where it cannot start another.
    let outcome = std::thread::scope(|scope| {
        let download = scope.spawn(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.map_err(|error| error.to_string())?.block_on(fetch(url, config))
        });
        download.join().unwrap_or_else(|_| Err("the download failed".to_owned()))
    });
    if outcome.is_err() && began.elapsed() >= TIMEOUT {
        *LAST_TIMEOUT.lock() = Some(Instant::now());
    }
    outcome
}

async fn fetch(url: Url, config: &Config) -> Result<Vec<u8>, String> {
    let usual = HttpClients::compile(config).map_err(|invalid| invalid.to_string())?.scripts;
    let client = if config.bundle_insecure_skip_verify { usual.without_verification() } else { usual };
    let mut attempts = 1;
    loop {
        let request = client.request(http::Method::GET, url.clone()).await?.timeout(TIMEOUT);
        match outbound::fetch_within(request, MAX_SIZE as usize).await {
            Err(_) if attempts < ATTEMPTS => attempts += 1,
            outcome => return outcome.map(Vec::from),
        }
    }
}
