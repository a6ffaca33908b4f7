//! Documents on disk.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::Invalid;

/// What loading some files brought to light.
#[derive(Debug, Default)]
pub struct Diagnostics {
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{}: {invalid}", file.display(), line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct Diagnostic {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub invalid: Invalid,
}

impl Diagnostic {
    pub fn new(file: &Path, invalid: impl Into<Invalid>) -> Self {
        Self { file: file.to_owned(), line: None, invalid: invalid.into() }
    }

    pub fn on_line(self, line: usize) -> Self {
        Self { line: Some(line), ..self }
    }
}

impl Diagnostics {
    pub fn error(&mut self, file: &Path, invalid: impl Into<Invalid>) {
        self.errors.push(Diagnostic::new(file, invalid));
    }

    pub fn warn(&mut self, file: &Path, field: impl Into<String>, problem: impl fmt::Display) {
        self.warnings.push(Diagnostic::new(file, Invalid::new(field, problem)));
    }

    pub fn warn_all(&mut self, file: &Path, slips: impl IntoIterator<Item = Invalid>) {
        self.warnings.extend(slips.into_iter().map(|slip| Diagnostic::new(file, slip)));
    }

    /// Reads a JSON file, and keeps what there is to say about it.
    pub fn load(&mut self, file: &Path) -> Result<Value, Invalid> {
        let bytes = fs::read(file).map_err(|error| format!("cannot read the file: {error}"))?;
        let (document, slip) = super::parse_file(&bytes)?;
        self.warn_all(file, slip);
        Ok(document)
    }

    /// Names what [`json_files`] passes over although someone may have meant it to be loaded.
    pub fn warn_of_skipped_files(&mut self, folder: &Path) {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let mut skipped: Vec<_> = entries.map(|entry| entry.path()).filter(|path| is_skipped(path)).collect();
        skipped.sort();
        for path in skipped {
            self.warn(&path, "", "skipped: only files that end in .json are loaded, and none in folders below");
        }
    }
}

fn is_skipped(path: &Path) -> bool {
    const OF_OTHER_USE: [&str; 10] = ["json", "md", "js", "conf", "db", "db-wal", "db-shm", "pid", "pem", "secret"];
    if path.file_name().is_none_or(|name| name.as_encoded_bytes().starts_with(b".")) {
        return false;
    }
    if path.is_dir() {
        return json_files(path).is_ok_and(|files| !files.is_empty());
    }
    path.extension().is_none_or(|extension| !OF_OTHER_USE.iter().any(|other| extension == *other))
}

pub fn load(file: &Path) -> Result<Value, Invalid> {
    Diagnostics::default().load(file)
}

/// The `.json` files of a folder, sorted by name. A folder that does not exist has none.
pub fn json_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut files = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "json"));
    files.sort();
    Ok(files)
}

/// Keeps other Sluice processes out of some folders until it is dropped. Two share them during an upgrade.
pub struct FolderLock {
    _folders: Vec<File>,
}

impl FolderLock {
    /// Blocks. A folder that does not exist yet, or whose file system has no locks, is passed over.
    pub fn acquire<'a>(folders: impl IntoIterator<Item = &'a Path>) -> Self {
        let mut opened = Vec::new();
        for folder in folders {
            let Ok(folder) = File::open(Path::new(".").join(folder)) else { continue };
            let Ok(facts) = folder.metadata() else { continue };
            opened.push(((facts.dev(), facts.ino()), folder));
        }
        // Each once, and in one order for every process.
        opened.sort_by_key(|(identity, _)| *identity);
        opened.dedup_by_key(|(identity, _)| *identity);
        Self { _folders: opened.into_iter().map(|(_, folder)| folder).filter(|folder| folder.lock().is_ok()).collect() }
    }
}

/// `STEM.json`, or else the first of `STEM-2.json` and so on that does not exist.
pub fn free_name(folder: &Path, stem: &str) -> PathBuf {
    let mut file = folder.join(format!("{stem}.json"));
    let mut number = 1;
    while file.exists() {
        number += 1;
        file = folder.join(format!("{stem}-{number}.json"));
    }
    file
}

/// Writes a file so that a crash or a full disk leaves either the old contents or the new.
/// An existing file keeps its permissions; a new one gets `mode`.
pub fn replace_file(file: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;

    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let permissions = fs::metadata(file).map_or(fs::Permissions::from_mode(mode), |old| old.permissions());
    let mut draft = tempfile::Builder::new().prefix(".sluice-").suffix(".tmp").tempfile_in(folder)?;
    draft.write_all(contents)?;
    draft.as_file().set_permissions(permissions)?;
    draft.as_file().sync_all()?;
    draft.persist(file)?;
    File::open(folder)?.sync_all()
}

pub fn save(file: &Path, document: &Value) -> io::Result<()> {
    replace_file(file, format!("{document:#}\n").as_bytes(), 0o640)
}

/// A file that is gone already is no error.
pub fn remove_file(file: impl AsRef<Path>) -> io::Result<()> {
    fs::remove_file(file).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Checks that an id can be a file's name, and so cannot lead out of a folder.
pub fn check_id(id: &str) -> Result<(), &'static str> {
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-~".contains(&byte));
    let is_sound = is_plain && (1..=200).contains(&id.len()) && !id.starts_with('.');
    is_sound.then_some(()).ok_or("expected up to 200 letters, digits and the signs . _ - ~, with no dot first")
}
