//! What a definition refers to outside itself: files and secrets.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::Config;
use crate::base::document::{self, Invalid};

/// The configuration, for the time that one definition is compiled.
pub struct Includes<'a> {
    pub config: &'a Config,
    has_read_files: Cell<bool>,
    warnings: RefCell<Vec<Invalid>>,
}

impl<'a> Includes<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, has_read_files: Cell::new(false), warnings: RefCell::default() }
    }

    /// For a setting that is passed over, in a definition that can be served without it.
    pub fn warn(&self, field: impl Into<String>, problem: impl std::fmt::Display) {
        self.warnings.borrow_mut().push(Invalid::new(field, problem));
    }

    pub fn take_warnings(&self) -> Vec<Invalid> {
        self.warnings.take()
    }

    pub fn note_read_file(&self) {
        self.has_read_files.set(true);
    }

    /// If so, the definition can change while its own text does not.
    pub fn has_read_files(&self) -> bool {
        self.has_read_files.get()
    }

    /// A relative path is tried from the working folder, from `middleware_path` and from `template_path`.
    pub fn locate(&self, path: &Path) -> Option<PathBuf> {
        self.note_read_file();
        let folders = [Path::new(""), &self.config.middleware_path, &self.config.template_path];
        folders.into_iter().map(|folder| folder.join(path)).find(|file| file.is_file())
    }

    pub fn file(&self, path: &Path) -> Result<String, Invalid> {
        let bytes = std::fs::read(self.locate(path).as_deref().unwrap_or(path));
        let bytes = bytes.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let text = String::from_utf8(document::to_utf8(&bytes)?.into_owned());
        text.map_err(|_| format!("expected UTF-8 or UTF-16 in {}", path.display()).into())
    }

    /// Source text, which is a file's path or else in base64.
    pub fn source(&self, mode: &str, source: &str) -> Result<String, Invalid> {
        if mode == "file" {
            return self.file(source.as_ref());
        }
        let text = BASE64_STANDARD.decode(source.trim()).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        text.ok_or_else(|| "expected text in base64".into())
    }
}
