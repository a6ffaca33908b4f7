//! JavaScript on QuickJS. Each run gets a fresh context, so that nothing passes from one request to the next.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use rquickjs::context::EvalOptions;
use rquickjs::{CatchResultExt, Context, Ctx, Function, Runtime};
use serde_json::{Value, json};

use super::{EntryPoint, Program};
use crate::base::document;

const PRELUDE: &str = include_str!("prelude.js");
const UNDERSCORE: &str = include_str!("underscore.js");
const HEAP_LIMIT: usize = 256 << 20;
const STACK_LIMIT: usize = 512 << 10;
/// For a script's top level, which runs once when it loads.
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

type Ask = fn(String, Vec<Value>) -> Result<Value, String>;

pub fn check(program: &Program, entry: EntryPoint, name: &str) -> Result<(), String> {
    let is_identifier = name.chars().all(|c| c.is_alphanumeric() || "_$".contains(c)) && !name.is_empty();
    if !is_identifier {
        return Err(format!("expected the name of a function or of a variable, not {name:?}"));
    }
    let runtime = runtime()?;
    let deadline = Instant::now() + CHECK_TIMEOUT;
    runtime.set_interrupt_handler(Some(Box::new(move || Instant::now() > deadline)));
    evaluate(&runtime, program, &format!("typeof {}", function(entry, name)), |_, _| Ok(Value::Null)).map(drop)
}

pub fn run(program: &Program, entry: EntryPoint, name: &str, arguments: &Value, ask: Ask) -> Result<Value, String> {
    let call = format!("JSON.stringify({}(...JSON.parse({})))", function(entry, name), json!(arguments.to_string()));
    serde_json::from_str(&evaluate(&runtime()?, program, &call, ask)?).map_err(|_| format!("{name} returned nothing"))
}

fn function(entry: EntryPoint, name: &str) -> String {
    format!("__entry('{entry:?}', {name})")
}

fn runtime() -> Result<Runtime, String> {
    let runtime = Runtime::new().map_err(|error| error.to_string())?;
    runtime.set_memory_limit(HEAP_LIMIT);
    runtime.set_max_stack_size(STACK_LIMIT);
    Ok(runtime)
}

fn load(context: &Ctx<'_>, source: &str) -> rquickjs::Result<()> {
    // Scripts for Tyk are written for ES5, outside strict mode.
    let mut options = EvalOptions::default();
    options.strict = false;
    context.eval_with_options(source, options)
}

/// `None` for the functions that need the gateway. Null for what is not base64.
fn encode(function: &str, arguments: &[Value]) -> Option<Value> {
    let text = || arguments.first().map(document::as_text).unwrap_or_default();
    Some(match function {
        "b64enc" => BASE64_STANDARD.encode(&*text()).into(),
        "rawb64enc" => BASE64_STANDARD_NO_PAD.encode(&*text()).into(),
        "b64dec" | "rawb64dec" => {
            let standard = text().trim_end_matches('=').replace('-', "+").replace('_', "/");
            let bytes = BASE64_STANDARD_NO_PAD.decode(standard).ok();
            json!(bytes.as_deref().map(String::from_utf8_lossy))
        }
        _ => return None,
    })
}

fn evaluate(runtime: &Runtime, program: &Program, expression: &str, ask: Ask) -> Result<String, String> {
    let bridge = move |function: String, arguments: String| {
        let arguments: Vec<Value> = serde_json::from_str(&arguments).unwrap_or_default();
        let answer = encode(&function, &arguments).map_or_else(|| ask(function, arguments), Ok);
        answer.map_or_else(|error| json!({ "error": error }), |value| json!({ "value": value })).to_string()
    };
    let all = |context: &Ctx<'_>| {
        context.globals().set("__ask", Function::new(context.clone(), bridge)?)?;
        context.globals().set("__underscore", Function::new(context.clone(), || UNDERSCORE)?)?;
        load(context, PRELUDE)?;
        for neighbour in &program.neighbours {
            // Its fault is reported where it is loaded for its own sake.
            let _ = load(context, neighbour).catch(context);
        }
        load(context, &program.source)?;
        context.eval::<Option<String>, _>(expression).map(Option::unwrap_or_default)
    };
    let context = Context::full(runtime).map_err(|error| error.to_string())?;
    context.with(|context| {
        let outcome = all(&context).catch(&context);
        outcome.map_err(|error| {
            error.to_string().split_whitespace().collect::<Vec<_>>().join(" ").replace("eval_script", "line")
        })
    })
}
