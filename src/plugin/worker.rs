//! `sluice worker`: runs programs for the gateway that started it, one at a time, until its input ends.

use std::collections::HashMap;
use std::io::{self, Write};

use rustix::process::{Resource, Rlimit, setrlimit};
use serde_json::Value;

use super::xpath::XPath;
use super::{FromWorker, Language, Program, ToWorker, javascript, jq, template};

const MEMORY_LIMIT: u64 = 512 << 20;
const KEPT_PROGRAMS: usize = 256;

type Runnable = Box<dyn Fn(Value) -> Result<Value, String>>;

pub fn serve() -> io::Result<()> {
    // With no descriptors to spare, nothing here can open a file or a socket.
    for (resource, limit) in [(Resource::Data, MEMORY_LIMIT), (Resource::Nofile, 3), (Resource::Core, 0)] {
        setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) })?;
    }
    end_with_gateway()?;
    let mut compiled = HashMap::<Program, Result<Runnable, String>>::new();
    loop {
        let outcome = match receive()? {
            ToWorker::Check(program) => check(&program).map(|()| Value::Null),
            ToWorker::Run(program, input) => {
                if compiled.len() >= KEPT_PROGRAMS {
                    compiled.clear();
                }
                let runnable = compiled.entry(program).or_insert_with_key(compile);
                runnable.as_ref().map_err(String::clone).and_then(|run| run(input))
            }
            ToWorker::Answer(_) => return Ok(()),
        };
        send(&FromWorker::Done(outcome))?;
    }
}

fn check(program: &Program) -> Result<(), String> {
    match &program.language {
        Language::JavaScript(entry, name) => javascript::check(program, *entry, name),
        _ => compile(program).map(drop),
    }
}

/// Neither before it, when a whole service is told to stop, nor after it, when a program loops.
#[allow(unsafe_code, reason = "no safe call ignores a signal without a descriptor")]
fn end_with_gateway() -> io::Result<()> {
    for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    let gateway = rustix::process::getppid();
    let watch = move || {
        while rustix::process::getppid() == gateway {
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
        std::process::exit(1)
    };
    std::thread::Builder::new().spawn(watch).map(drop)
}

fn compile(program @ Program { language, source, .. }: &Program) -> Result<Runnable, String> {
    Ok(match language.clone() {
        Language::Template(format) => {
            let template = template::parse(source)?;
            Box::new(move |input| template::render(&template, format, input))
        }
        Language::Jq => {
            let filter = jq::compile(source)?;
            Box::new(move |input| jq::run(&filter, &input))
        }
        Language::JavaScript(entry, name) => {
            let program = program.clone();
            Box::new(move |input| javascript::run(&program, entry, &name, &input, ask))
        }
        Language::XPath => {
            let path = XPath::parse(source)?;
            Box::new(move |input| Ok(path.find(input.as_str().unwrap_or_default()).into()))
        }
    })
}

fn ask(function: String, arguments: Vec<Value>) -> Result<Value, String> {
    match send(&FromWorker::Ask(function, arguments)).and_then(|()| receive()) {
        Ok(ToWorker::Answer(answer)) => answer,
        _ => Err("the gateway did not answer".to_owned()),
    }
}

fn receive() -> io::Result<ToWorker> {
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

fn send(message: &FromWorker) -> io::Result<()> {
    io::stdout().write_all((serde_json::to_string(message)? + "\n").as_bytes())
}
