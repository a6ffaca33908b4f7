//! Go templates over a JSON or XML body.

mod built_in;
mod run;
#[cfg(test)]
pub(super) mod tests;
pub(super) mod value;
mod variables;

use gotmpl::Template;
use gotmpl::parse::{ActionNode, DefineNode, Expr, ListNode, Node, PipeNode, TemplateNode};
use serde_json::{Value, json};

use super::{BodyFormat, sprig, xml};
use crate::base::document;

const NAME: &str = "template";

pub fn parse(source: &str) -> Result<Template, String> {
    let template = Template::new(NAME).parse(source).map_err(|error| error.to_string())?;
    template.templates().into_iter().filter_map(|name| template.lookup(name)).try_for_each(check_functions)?;
    if template.lookup(NAME).is_some() {
        return Ok(template);
    }
    // The parser files no tree under the name when there is only white space.
    let parser = gotmpl::parse::Parser::new(source, "{{", "}}");
    let (blank, _) = parser.and_then(|parser| parser.parse()).map_err(|error| error.to_string())?;
    Ok(template.add_parse_tree(NAME, blank))
}

/// The parser leaves a function that does not exist for the first request to find.
fn check_functions(list: &ListNode) -> Result<(), String> {
    list.nodes.iter().try_for_each(|node| match node {
        Node::List(inner) | Node::Define(DefineNode { body: inner, .. }) => check_functions(inner),
        Node::Action(ActionNode { pipe, .. }) | Node::Template(TemplateNode { pipe: Some(pipe), .. }) => {
            check_pipe(pipe)
        }
        Node::If(branch) | Node::Range(branch) | Node::With(branch) => check_pipe(&branch.pipe)
            .and_then(|()| branch.else_body.iter().chain([&branch.body]).try_for_each(check_functions)),
        _ => Ok(()),
    })
}

fn check_pipe(pipe: &PipeNode) -> Result<(), String> {
    pipe.commands.iter().flat_map(|command| &command.args).try_for_each(check_expression)
}

fn check_expression(expression: &Expr) -> Result<(), String> {
    match expression {
        Expr::Identifier(place, name) if !matches!(&**name, "and" | "or") && function(name).is_none() => {
            Err(format!("line {}: there is no function {name}", place.line))
        }
        Expr::Pipe(_, pipe) => check_pipe(pipe),
        Expr::Chain(_, inner, _) => check_expression(inner),
        _ => Ok(()),
    }
}

fn function(name: &str) -> Option<sprig::Function> {
    let built_in = built_in::FUNCTIONS.iter().find(|(known, _)| *known == name);
    built_in.map(|(_, function)| *function).or_else(|| sprig::find(name))
}

pub fn render(template: &Template, format: BodyFormat, mut input: Value) -> Result<Value, String> {
    let mut data = match (input["body"].as_str().unwrap_or_default().trim(), format) {
        ("", _) => json!({}),
        (text, BodyFormat::Json) => document::from_json(text).map_err(not_json)?,
        (text, BodyFormat::Xml) => xml::to_json(text)?,
    };
    if !data.is_object() {
        data = json!({ "array": data });
    }
    // These come last, so that a caller's body cannot pose as the key's metadata.
    for (name, value) in input["extra"].as_object_mut().into_iter().flatten() {
        match value.take() {
            Value::Null => drop(data.as_object_mut().and_then(|members| members.shift_remove(name))),
            value => data[name] = value,
        }
    }
    run::run(template, NAME, data.into(), &input["variables"]).map(Value::from)
}

pub fn not_json(error: serde_json::Error) -> String {
    format!("the body is not JSON: {error}")
}
