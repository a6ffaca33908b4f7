//! The command line.

mod approvals;
mod check;
mod demo;
mod explain;
mod init;
mod keys;
mod manage;
mod output;
mod reload;
mod tools;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::base::document::Diagnostics;
use crate::config::Config;
use crate::server::{self, Predecessor};
use crate::store::Store;
use crate::telemetry::logs;

/// An edge gateway for MCP servers and HTTP APIs. Without a command, it serves.
#[derive(Parser)]
#[command(name = "sluice", version)]
struct Arguments {
    /// The configuration file [default: tyk.conf if it exists, or else sluice.yaml]
    #[arg(long, short, global = true, value_name = "FILE")]
    conf: Option<PathBuf>,

    /// Take over from the process that started this one
    #[arg(long, hide = true)]
    upgrade: bool,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve (the default)
    #[command(alias = "start")]
    Serve,
    /// Write a first sluice.yaml
    Init(init::Options),
    /// Issue, list and revoke keys
    Keys(keys::Options),
    /// Show each server's state and what it offers, or what a role sees of it
    Tools(tools::Options),
    /// List, approve and deny the calls that wait for a person
    Approvals(approvals::Options),
    /// Make the running gateway use the file as it is now, unless it has an error
    Reload(output::Output),
    /// Check a configuration, with its definitions, policies and keys
    Check(check::Options),
    /// Show two keys' views of MCP servers, side by side
    Demo(demo::Options),
    /// Ask the running gateway whether a key may make a call, and which rule decides
    Explain(explain::Options),
    /// Copy the embedded store to a new file, also while the gateway runs
    Backup { file: PathBuf },
    /// Print the JSON Schema of sluice.yaml, for editors
    Schema,
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Run scripts for the gateway that started this process
    #[command(hide = true)]
    Worker,
    /// End the servers' processes when the gateway that started this one does
    #[command(hide = true)]
    Reaper,
}

/// Runs the `sluice` command with the process's arguments.
pub fn main() -> ExitCode {
    let Arguments { conf, upgrade, command } = Arguments::parse();
    let is_init = matches!(command, Some(Command::Init(_)));
    let conf = conf.unwrap_or_else(|| if is_init { "sluice.yaml".into() } else { default_conf() });
    std::sync::LazyLock::force(&crate::base::tls::PROVIDER);
    match run(command.unwrap_or(Command::Serve), &conf, upgrade) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sluice: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, conf: &Path, is_upgrade: bool) -> Result<(), String> {
    let config = || load_config(conf, &mut Diagnostics::default());
    match command {
        Command::Serve => serve(conf, is_upgrade),
        Command::Init(options) => init::run(conf, &options),
        Command::Keys(options) => block_on(keys::run(config()?, options)),
        Command::Tools(options) => block_on(tools::run(config()?, options)),
        Command::Approvals(options) => block_on(approvals::run(config()?, options)),
        Command::Reload(output) => block_on(reload::run(config()?, output)),
        Command::Check(options) => check::run(conf, &options),
        Command::Demo(options) => block_on(demo::run(options)),
        Command::Explain(options) => block_on(explain::run(config()?, options)),
        Command::Backup { file } => Store::back_up(&config()?, &file),
        Command::Schema => {
            output::print(include_str!("../conf/sluice.schema.json"));
            Ok(())
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut <Arguments as clap::CommandFactory>::command(), "sluice", &mut script);
            output::print(&String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Reaper => {
            crate::hub::reaper::serve();
            Ok(())
        }
        Command::Worker => crate::plugin::worker::serve().map_err(|error| error.to_string()),
    }
}

fn default_conf() -> PathBuf {
    let existing = ["tyk.conf", "sluice.yaml", "sluice.yml"].into_iter().find(|name| Path::new(name).exists());
    if existing == Some("tyk.conf") && Path::new("sluice.yaml").exists() {
        eprintln!("note: reading tyk.conf; for the sluice.yaml beside it, give --conf sluice.yaml");
    }
    existing.unwrap_or("sluice.yaml").into()
}

fn block_on(work: impl Future<Output = Result<(), String>>) -> Result<(), String> {
    let runtime = server::background_runtime().map_err(|error| format!("cannot start a thread: {error}"))?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

fn load_config(conf: &Path, diagnostics: &mut Diagnostics) -> Result<Config, String> {
    if conf == Path::new("sluice.yaml") && !conf.exists() {
        return Err("there is no sluice.yaml or tyk.conf here; write one with `sluice init`, or name one with --conf"
            .to_owned());
    }
    Config::load(conf, &environment(), diagnostics).map_err(|diagnostic| diagnostic.to_string())
}

fn environment() -> BTreeMap<String, String> {
    std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())).collect()
}

fn serve(conf: &Path, is_upgrade: bool) -> Result<(), String> {
    let met = is_upgrade.then(Predecessor::meet).transpose();
    let mut predecessor =
        met.map_err(|error| format!("--upgrade is for a running Sluice to pass; send it SIGHUP instead: {error}"))?;
    let mut run = || {
        let mut diagnostics = Diagnostics::default();
        let mut config = load_config(conf, &mut diagnostics)?;
        let secret_file = config.ensure_secret().map_err(|diagnostic| diagnostic.to_string())?;
        let _logs = logs::start(&config);
        for warning in &diagnostics.warnings {
            tracing::warn!("{warning}");
        }
        if let Some(file) = secret_file.filter(|_| config.servers_file.is_none()) {
            tracing::warn!("no secret is configured; the management API's secret is in {}", file.display());
        }
        block_on(server::serve(conf, config, &mut predecessor))
    };
    let outcome = run();
    if let (Err(error), Some(predecessor)) = (&outcome, predecessor) {
        predecessor.report(Err(error));
    }
    outcome
}
