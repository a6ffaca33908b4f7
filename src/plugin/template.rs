//! Go templates over a JSON or XML body.

use gotmpl::Template;
use gotmpl::parse::{ActionNode, DefineNode, Expr, ListNode, Node, PipeNode, TemplateNode};
use serde_json::{Value, json};

use super::{BodyFormat, sprig, xml};
use crate::base::document;

const NAME: &str = "template";
const BUILT_IN: &str = "and or not eq ne lt le gt ge len index slice call print printf println html js urlquery";

pub fn parse(source: &str) -> Result<Template, String> {
    let template = sprig::install(Template::new(NAME)).parse(source).map_err(|error| error.to_string())?;
    template
        .templates()
        .into_iter()
        .chain([NAME])
        .filter_map(|name| template.lookup(name))
        .try_for_each(check_functions)?;
    Ok(template)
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
        Expr::Identifier(place, name) if !BUILT_IN.split(' ').chain(sprig::names()).any(|known| known == &**name) => {
            Err(format!("line {}: there is no function {name}", place.line))
        }
        Expr::Pipe(_, pipe) => check_pipe(pipe),
        Expr::Chain(_, inner, _) => check_expression(inner),
        _ => Ok(()),
    }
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
        data[name] = value.take();
    }
    let rendered = gotmpl::to_value(&data).and_then(|data| template.execute_to_string(&data));
    rendered.map(Value::from).map_err(|error| error.to_string())
}

pub fn not_json(error: serde_json::Error) -> String {
    format!("the body is not JSON: {error}")
}
