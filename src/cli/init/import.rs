//! The servers in the configuration of Claude, Cursor, VS Code and their like.

use std::path::Path;

use serde_json::{Map, Value};

use super::Servers;
use crate::base::document;
use crate::config::placeholders;
use crate::definition::declared::{MAX_NAME_LENGTH, check_name};

/// What concerns only the client.
const CLIENTS_OWN: [&str; 8] =
    ["description", "disabled", "enabled", "gallery", "name", "transport", "type", "version"];

/// All that cannot be taken over is named in `notes`.
pub fn servers(file: &Path, notes: &mut Vec<String>) -> Result<Servers, String> {
    let bytes = std::fs::read(file).map_err(|error| format!("cannot read the file: {error}"))?;
    let utf8 = document::to_utf8(&bytes).map_err(|invalid| invalid.to_string())?;
    let text = str::from_utf8(&utf8).map_err(|_| "expected text in UTF-8 or UTF-16")?;
    let parsed = jsonc_parser::parse_to_serde_value(text, &Default::default());
    let root: Value = parsed.map_err(|error| format!("expected JSON, with or without comments: {error}"))?;

    let projects = root["projects"].as_object().into_iter().flat_map(Map::values).map(|project| &project["mcpServers"]);
    let sections = [&root["mcpServers"], &root["servers"], &root["mcp"]["servers"], &root["mcp.servers"]]
        .into_iter()
        .chain(projects);
    // Its own folder is .vscode or .cursor, within the workspace.
    let place = std::path::absolute(file).unwrap_or_default();
    let is_tucked_away = |folder: &&Path| folder.ends_with(".vscode") || folder.ends_with(".cursor");
    let workspace = place.ancestors().skip(1).find(|folder| !is_tucked_away(folder)).unwrap_or(Path::new("/"));

    let mut importer = Importer { workspace, notes };
    let mut servers = Servers::new();
    for (given, entry) in sections.filter_map(Value::as_object).flatten() {
        let Some(fields) = importer.server(given, entry) else { continue };
        let name = free_name(given, &servers);
        if name != *given {
            importer.notes.push(format!("{given:?} is named {name} here"));
        }
        servers.push((name, fields));
    }
    if servers.is_empty() {
        return Err(format!("it has no server to take under `mcpServers` or `servers`. {}", notes.join("; "))
            .trim_end()
            .to_owned());
    }
    Ok(servers)
}

struct Importer<'a> {
    workspace: &'a Path,
    notes: &'a mut Vec<String>,
}

impl Importer<'_> {
    fn server(&mut self, name: &str, entry: &Value) -> Option<Map<String, Value>> {
        if entry["disabled"] == true || entry["enabled"] == false {
            self.notes.push(format!("{name:?} is switched off, and is left out"));
            return None;
        }
        let is_stdio = entry["command"].is_string();
        let mut fields = Map::new();
        for (field, value) in entry.as_object().into_iter().flatten().filter(|(_, value)| !is_empty(value)) {
            match (field.as_str(), is_stdio) {
                ("command" | "args" | "env" | "cwd", true) | ("headers", false) => {
                    fields.insert(field.clone(), self.translate(value));
                }
                ("url" | "serverUrl" | "httpUrl", false) => {
                    drop(fields.insert("url".to_owned(), self.translate(value)))
                }
                (own, _) if CLIENTS_OWN.contains(&own) => {}
                _ => self.notes.push(format!("{name:?} has `{field}`, which is left out")),
            }
        }
        let Some(url) = fields.get("url").and_then(Value::as_str) else {
            self.notes
                .extend((!is_stdio).then(|| format!("{name:?} has neither a url nor a command, and is left out")));
            return is_stdio.then_some(fields);
        };
        let transport = entry["type"].as_str().or(entry["transport"].as_str());
        if transport.map_or(url.trim_end_matches('/').ends_with("/sse"), |transport| transport == "sse") {
            fields.insert("type".to_owned(), "sse".into());
        }
        Some(fields)
    }

    fn translate(&mut self, value: &Value) -> Value {
        match value {
            Value::Array(items) => items.iter().map(|item| self.translate(item)).collect(),
            Value::Object(members) => {
                let set = members.iter().filter(|(_, value)| !value.is_null());
                set.map(|(name, value)| (name.clone(), self.translate(value))).collect()
            }
            scalar => self.with_our_variables(&document::as_text(scalar)).into(),
        }
    }

    fn with_our_variables(&mut self, text: &str) -> String {
        let mut parts = text.split("${");
        let mut translated = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            match part.split_once('}').and_then(|(inside, rest)| Some((self.variable(inside)?, rest))) {
                Some((variable, rest)) => translated.extend([&variable, rest]),
                None => translated.extend(["$${", part]),
            }
        }
        translated
    }

    fn variable(&mut self, inside: &str) -> Option<String> {
        let name = match inside.split_once(':') {
            None if inside == "workspaceFolder" => return Some(self.workspace.to_string_lossy().into_owned()),
            None if inside == "pathSeparator" || inside == "/" => return Some("/".to_owned()),
            None if inside == "userHome" => "HOME".to_owned(),
            Some((name, default)) if default.starts_with('-') && placeholders::is_value_name(name) => {
                return Some(format!("${{{inside}}}"));
            }
            Some(("input", id)) => id.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_"),
            Some(("env", name)) => name.to_owned(),
            _ => inside.to_owned(),
        };
        if !placeholders::is_value_name(&name) {
            return None;
        }
        let note = format!("set the variable {name} where Sluice runs");
        if std::env::var_os(&name).is_none() && !self.notes.contains(&note) {
            self.notes.push(note);
        }
        Some(format!("${{{name}}}"))
    }
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || value.as_array().is_some_and(Vec::is_empty) || value.as_object().is_some_and(Map::is_empty)
}

/// A name that is fit for a URL, and that no other server has.
fn free_name(given: &str, others: &Servers) -> String {
    let is_free = |name: &String| check_name(name).is_ok() && others.iter().all(|(other, _)| other != name);
    let last = given.rsplit('/').next().unwrap_or_default();
    let words: Vec<_> = last.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let mut stem = if words.is_empty() { "server".to_owned() } else { words.join("-") };
    stem.truncate(MAX_NAME_LENGTH - 4);
    let numbered = (2..1000).map(|number| format!("{stem}-{number}"));
    [given.to_owned(), stem.clone()].into_iter().chain(numbered).find(is_free).unwrap_or(stem)
}
