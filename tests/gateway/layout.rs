//! The floor plan of `src`: each room uses only those after it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// From the top down, as `docs/architecture.md` draws them.
const ROOMS: &str = "cli server proxy admin hub gateway governance definition upstream identity report \
    access traffic plugin refusal limits store telemetry config protocol base";

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn rust_files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| rust_files(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "rs") => vec![path.to_owned()],
        Err(_) => Vec::new(),
    }
}

/// The first names of the paths that start at the crate's root. `depth` is how many modules down the file lies.
fn rooms_named(source: &str, depth: usize) -> BTreeSet<String> {
    let mut rooms = BTreeSet::new();
    // An inline module, such as the tests, lies one further down.
    let (outer, inner) = source.split_once("\nmod tests {").unwrap_or((source, ""));
    for (text, depth) in [(outer, depth), (inner, depth + 1)] {
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join(" ");
        for root in ["crate::".to_owned(), "super::".repeat(depth)] {
            for (start, _) in code.match_indices(&root) {
                rooms.extend(first_names(&code[start + root.len()..]));
            }
        }
    }
    rooms
}

/// `a` of `a::b`, and `a` and `d` of `{a::{b, c}, d}`.
fn first_names(path: &str) -> Vec<String> {
    let name =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || "_*".contains(*c)).collect();
    let mut names: Vec<String> = vec![name(path)];
    let mut depth = 0;
    for (index, c) in path.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        if depth <= 0 {
            break;
        }
        if depth == 1 && matches!(c, '{' | ',') {
            names.push(name(&path[index + 1..]));
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

#[test]
fn no_room_imports_upward() {
    let rooms: Vec<_> = ROOMS.split_whitespace().collect();
    let mut faults = Vec::new();
    for file in rust_files(&source_folder()) {
        let module = file.strip_prefix(source_folder()).unwrap().with_extension("");
        let room = module.iter().next().unwrap().to_str().unwrap();
        if matches!(room, "lib" | "main") {
            continue;
        }
        let floor = rooms.iter().position(|known| *known == room).unwrap_or_else(|| panic!("{room} is not a room"));
        for used in rooms_named(&fs::read_to_string(&file).unwrap(), module.iter().count()) {
            if !rooms[floor..].contains(&used.as_str()) {
                faults.push(format!("{} uses {used}", module.display()));
            }
        }
    }
    assert_eq!(faults, [""; 0]);
}

#[test]
fn an_import_is_found_however_it_is_spelt() {
    let source = "use crate::{a::{x, y},\n b};\nfn f() { crate::c::g(super::super::d::H, super::own) }\n// crate::e";
    assert_eq!(Vec::from_iter(rooms_named(source, 2)), ["a", "b", "c", "d"]);
}
