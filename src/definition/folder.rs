//! Definitions in `app_path`, under Tyk's names: `ID.json`, with `ID-oas.json` or `ID-mcp.json` beside it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde_json::Value;

use super::classic::ClassicSections;
use super::{Definition, EXTENSION, Format, Use};
use crate::base::document::{self, Diagnostic, Invalid};
use crate::base::hash;
use crate::config::Config;

const SUFFIXES: [(Format, &str); 2] = [(Format::Mcp, "-mcp"), (Format::Oas, "-oas")];

/// The files of one definition.
#[derive(Debug, Clone)]
pub struct Files {
    /// The classic file, or an OAS document that has none.
    pub main: PathBuf,
    companion: Option<PathBuf>,
}

pub struct Contents {
    main: Vec<u8>,
    companion: Option<Vec<u8>>,
}

fn with_suffix(classic: &Path, suffix: &str) -> PathBuf {
    let mut name = classic.file_stem().unwrap_or_default().to_owned();
    name.push(format!("{suffix}.json"));
    classic.with_file_name(name)
}

fn is_oas_document(document: &Value) -> bool {
    document::member(document, EXTENSION).or(document::member(document, "openapi")).is_some()
}

pub fn list(folder: &Path) -> io::Result<Vec<Files>> {
    let mut files = BTreeSet::from_iter(document::json_files(folder)?);
    let mut definitions = Vec::new();
    // Shortest first, so that each classic file claims its companion.
    let mut mains: Vec<_> = files.iter().cloned().collect();
    mains.sort_by_key(|file| file.as_os_str().len());
    for main in mains {
        if files.remove(&main) {
            // An API may have the id `orders-oas`, beside one with the id `orders`.
            let is_classic = |file: &PathBuf| document::load(file).is_ok_and(|document| !is_oas_document(&document));
            let mut candidates = SUFFIXES.iter().map(|(_, suffix)| with_suffix(&main, suffix));
            let companion = candidates.find(|file| files.contains(file) && !is_classic(file));
            if let Some(file) = &companion {
                files.remove(file);
            }
            definitions.push(Files { main, companion });
        }
    }
    definitions.sort_by(|a, b| a.main.cmp(&b.main));
    Ok(definitions)
}

impl Contents {
    pub fn digest(&self) -> [[u8; 32]; 2] {
        [&self.main, self.companion.as_deref().unwrap_or_default()].map(hash::sha256)
    }
}

impl Files {
    /// The file that says the most, which findings are reported against.
    pub fn principal(&self) -> &Path {
        self.companion.as_ref().unwrap_or(&self.main)
    }

    pub fn read(&self) -> Result<Contents, Diagnostic> {
        let read = |file: &PathBuf| {
            fs::read(file).map_err(|error| Diagnostic::new(file, format!("cannot read the file: {error}")))
        };
        Ok(Contents { main: read(&self.main)?, companion: self.companion.as_ref().map(read).transpose()? })
    }

    pub fn compile(&self, contents: &Contents, config: &Config) -> Result<Definition, Diagnostic> {
        let in_main = |invalid| Diagnostic::new(&self.main, invalid);
        let (main, slip) = document::parse_file(&contents.main).map_err(in_main)?;
        let Some((file, text)) = self.companion.as_ref().zip(contents.companion.as_ref()) else {
            let format = if is_oas_document(&main) { oas_format(&self.main, &main) } else { Format::Classic };
            let mut definition = Definition::compile(&main, format, Use::Serve, config).map_err(in_main)?;
            definition.warnings.extend(slip);
            return Ok(definition);
        };
        let in_companion = |invalid| Diagnostic::new(file, invalid);
        let (oas, slip) = document::parse_file(text).map_err(in_companion)?;
        let mut definition =
            Definition::compile(&oas, oas_format(file, &oas), Use::Serve, config).map_err(in_companion)?;
        definition.warnings.extend(slip);
        // The OAS document decides, but a guard that was added to the classic file must not go unnoticed.
        let (ClassicSections { classic, .. }, _) = ClassicSections::read(&main).map_err(in_main)?;
        if classic.application_protocol == "mcp" && definition.format != Format::Mcp {
            return Err(in_main(Invalid::new("application_protocol", "expected the OAS document in a -mcp.json file")));
        }
        Ok(definition)
    }

    pub fn format(&self) -> Format {
        let document = self.load().ok().filter(is_oas_document);
        document.map_or(Format::Classic, |document| oas_format(self.principal(), &document))
    }

    /// The document that decides, as it is on disk now.
    pub fn load(&self) -> Result<Value, Invalid> {
        document::load(self.principal())
    }

    pub fn remove(&self) -> io::Result<()> {
        [Some(&self.main), self.companion.as_ref()].into_iter().flatten().try_for_each(document::remove_file)
    }
}

fn oas_format(file: &Path, document: &Value) -> Format {
    let middleware =
        document::member(document, EXTENSION).and_then(|extension| document::member(extension, "middleware"));
    let names = |section| middleware.is_some_and(|middleware| document::member(middleware, section).is_some());
    let is_mcp = file.to_string_lossy().ends_with("-mcp.json")
        || ["mcpTools", "mcpPrompts", "mcpResources"].into_iter().any(names);
    if is_mcp { Format::Mcp } else { Format::Oas }
}

/// Writes a definition over `existing`, or under its id.
pub fn save(definition: &Definition, existing: Option<&Files>, folder: &Path) -> io::Result<()> {
    let classic = definition.classic();
    let main = existing.map_or_else(|| folder.join(format!("{}.json", definition.api.id)), |files| files.main.clone());
    let Some((oas, (_, suffix))) =
        definition.oas().zip(SUFFIXES.iter().find(|(format, _)| *format == definition.format))
    else {
        document::save(&main, &classic)?;
        return existing.and_then(|files| files.companion.as_ref()).map_or(Ok(()), document::remove_file);
    };
    let stands_alone = existing.is_some_and(|files| files.companion.is_none() && files.format() == definition.format);
    if stands_alone {
        return document::save(&main, &oas);
    }
    // The OAS document goes first: it decides, so a crash between the two leaves a whole definition.
    let companion = with_suffix(&main, suffix);
    if companion.exists() && existing.is_none_or(|files| files.companion.as_ref() != Some(&companion)) {
        // It may be what a crash between the two writes has left.
        check_holds(&companion, &definition.api.id)?;
    }
    document::save(&companion, &oas)?;
    document::save(&main, &classic)?;
    existing
        .and_then(|files| files.companion.as_ref())
        .filter(|old| **old != companion)
        .map_or(Ok(()), document::remove_file)
}

/// The files that hold the definition `id` now, whether or not it has been loaded.
pub fn locate(id: &str, folder: &Path, loaded: Option<&Files>) -> io::Result<Option<Files>> {
    let main = loaded.map_or_else(|| folder.join(format!("{id}.json")), |files| files.main.clone());
    if !fs::exists(&main)? {
        return Ok(None);
    }
    let is_companion = |file: &PathBuf| document::load(file).is_ok_and(|document| is_oas_document(&document));
    let companion = SUFFIXES.iter().map(|(_, suffix)| with_suffix(&main, suffix)).find(is_companion);
    let files = Files { main, companion };
    // A file that was loaded with this id, and has broken since, is there to be mended.
    if loaded.is_none() || files.load().is_ok() {
        check_holds(files.principal(), id)?;
    }
    Ok(Some(files))
}

fn check_holds(file: &Path, id: &str) -> io::Result<()> {
    let document = document::load(file).unwrap_or_default();
    let field: &[&str] = if is_oas_document(&document) { &[EXTENSION, "info", "id"] } else { &["api_id"] };
    if field.iter().try_fold(&document, |object, name| document::member(object, name)).is_some_and(|own| own == id) {
        return Ok(());
    }
    let name = file.file_name().unwrap_or_default().display();
    Err(io::Error::new(io::ErrorKind::AlreadyExists, format!("{name} belongs to another definition")))
}
