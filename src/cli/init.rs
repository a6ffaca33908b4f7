//! `sluice init`.

mod import;

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use super::output::{self, Output};
use crate::config::ServersFile;

#[derive(clap::Args)]
pub struct Options {
    /// Take the servers from Claude's, Cursor's or VS Code's configuration
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// Each server's name, with its fields.
type Servers = Vec<(String, Map<String, Value>)>;

pub fn run(file: &Path, options: &Options) -> Result<(), String> {
    if !ServersFile::is_named(file) {
        return Err(format!("expected a name that ends in .yaml, and not {}", file.display()));
    }
    let mut notes = Vec::new();
    let servers = match &options.from {
        Some(from) => import::servers(from, &mut notes).map_err(|problem| format!("{}: {problem}", from.display()))?,
        None => vec![("example".to_owned(), Map::from_iter([("url".to_owned(), "http://127.0.0.1:3001/mcp".into())]))],
    };
    create(file, &template(&servers)).map_err(|error| match error.kind() {
        std::io::ErrorKind::AlreadyExists => format!("{} exists already, and is left as it is", file.display()),
        _ => format!("cannot write {}: {error}", file.display()),
    })?;
    if file.with_file_name("tyk.conf").exists() {
        notes.push(format!("tyk.conf is read in its place, unless you give --conf {}", file.display()));
    }

    let names: Value = servers.iter().map(|(name, _)| name.as_str()).collect();
    options.output.show(&json!({ "file": file, "servers": names, "notes": notes }), || {
        let notes: String = notes.iter().map(|note| format!("Note: {}\n", output::visible(note))).collect();
        format!(
            "Wrote {}, with the servers: {}\n{notes}\nNext:\n\n  \
             sluice tools --role reader            # what the role sees\n  \
             sluice keys add laptop --role reader  # a key for your client\n  \
             sluice                                # serve\n",
            file.display(),
            output::cell(&names),
        )
    });
    Ok(())
}

/// For its owner alone, since servers' tokens go into it.
fn create(file: &Path, text: &str) -> std::io::Result<()> {
    let mut created = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(file)?;
    created.write_all(text.as_bytes()).inspect_err(|_| drop(std::fs::remove_file(file)))
}

fn template(servers: &Servers) -> String {
    let mut entries = String::new();
    for (name, fields) in servers {
        entries += &format!("  {name}:\n");
        for (field, value) in fields {
            entries += &format!("    {field}: {}\n", inline(value));
        }
    }
    let each = |rules: &str| servers.iter().map(|(name, _)| format!("      {name}: {rules}\n")).collect::<String>();
    let admin = each("{}");
    let reader = each("{ read_only: true }");
    format!(
        r#"# `sluice check` finds mistakes in this file, and `sluice reload` makes an edit live.

servers:
{entries}    # ${{NAME}} comes from the environment, and ${{key.NAME}} from the caller's key:
    # headers: {{ Authorization: "Bearer ${{TOKEN}}" }}

roles:
  admin:
    servers:
{admin}  reader:
    rate: 100/min
    # A server also takes patterns: {{ allow: ["get_.*"], block: [".*secret.*"] }}
    servers:
{reader}
# To accept your identity provider's tokens beside keys:
# login: {{ issuer: https://id.example.com, roles_claim: groups }}
"#
    )
}

/// JSON's way of quoting is YAML's too.
fn inline(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::Object(members) => {
            let members: Vec<_> =
                members.iter().map(|(name, value)| format!("{}: {}", json!(name), inline(value))).collect();
            format!("{{ {} }}", members.join(", "))
        }
        scalar => scalar.to_string(),
    }
}
