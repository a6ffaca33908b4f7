//! jq filters, on jaq.

use jaq_core::load::{Arena, File, Loader};
use jaq_core::{Compiler, Ctx, Vars, data, load};
use jaq_json::{Val, read};
use serde_json::{Value, json};

pub type Filter = jaq_core::Filter<data::JustLut<Val>>;

pub fn compile(source: &str) -> Result<Filter, String> {
    let arena = Arena::default();
    let loader = Loader::new(jaq_core::defs().chain(jaq_std::defs()).chain(jaq_json::defs()));
    let at = |rest: &str| format!("the filter is broken at byte {}", load::span(source, rest).start);
    let modules = loader.load(&arena, File { code: source, path: () }).map_err(|errors| {
        let place = errors.first().and_then(|(_, error)| match error {
            load::Error::Lex(faults) => faults.first().map(|(_, rest)| *rest),
            load::Error::Parse(faults) => faults.first().map(|(_, rest)| *rest),
            load::Error::Io(_) => None,
        });
        place.filter(|rest| !rest.is_empty()).map_or_else(|| "the filter is cut off, or imports a file".to_owned(), at)
    })?;
    let functions = jaq_core::funs().chain(jaq_std::funs()).chain(jaq_json::funs());
    Compiler::default().with_funs(functions).compile(modules).map_err(|errors| {
        let names: Vec<_> = errors.iter().flat_map(|(_, undefined)| undefined).map(|(name, _)| *name).collect();
        format!("the filter uses what is not defined: {}", names.join(", "))
    })
}

/// The filter's first result, with its `body` as text.
pub fn run(filter: &Filter, input: &Value) -> Result<Value, String> {
    let body: Value =
        serde_json::from_str(input["body"].as_str().unwrap_or_default()).map_err(super::template::not_json)?;
    let mut whole = json!({ "body": body, "_tyk_context": input["context"] });
    if !input["response_headers"].is_null() {
        whole["_tyk_response_headers"] = input["response_headers"].clone();
    }
    let whole = read::parse_single(whole.to_string().as_bytes()).map_err(|error| error.to_string())?;
    let first = filter.id.run((Ctx::<data::JustLut<Val>>::new(&filter.lut, Vars::new([])), whole)).next();
    // The error's own text quotes the values that it is about.
    let result = first.ok_or("the filter gave no result")?.map_err(|_| "the filter failed on this body")?;
    let mut result: Value = serde_json::from_str(&result.to_string()).map_err(|_| "the filter's result is not JSON")?;
    let body = result.get_mut("body").ok_or("expected a result with a member 'body'")?;
    *body = body.to_string().into();
    Ok(result)
}
