//! One operation: the tool that stands for it, and where each of the tool's arguments goes.

use http::{HeaderName, HeaderValue, Method};
use serde_json::{Map, Value, json};

use super::schema::{Converter, plain_name, resolve};
use crate::base::schema::Schema;

/// OpenAPI leaves the first three to the client. The others concern the connection, or change what a request means.
const NOT_ARGUMENTS: [&str; 15] = [
    "accept",
    "content-type",
    "authorization",
    "accept-encoding",
    "connection",
    "content-encoding",
    "content-length",
    "expect",
    "host",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-http-method-override",
];

#[derive(Debug)]
pub struct Operation {
    pub method: Method,
    /// With `{name}` for each parameter.
    pub path: String,
    pub schema: Schema,
    pub inputs: Vec<Input>,
}

#[derive(Debug)]
pub struct Input {
    pub argument: String,
    pub location: Location,
    /// It is sent as JSON, whatever its type.
    pub is_json: bool,
}

#[derive(Debug)]
pub enum Location {
    Path(String),
    Query {
        name: String,
        style: Style,
    },
    Header(HeaderName),
    /// `styles` are those of a form's fields.
    Body {
        media_type: HeaderValue,
        styles: std::collections::HashMap<String, Style>,
    },
}

/// How a list or an object is written in a query.
#[derive(Debug, Clone, Copy)]
pub enum Style {
    /// `a=1&a=2`, and an object's members as parameters of their own.
    Exploded,
    Joined(&'static str),
    /// `a[b]=1`.
    Deep,
}

pub struct Tool {
    pub name: String,
    pub definition: String,
    pub operation: Operation,
    pub remark: Option<&'static str>,
}

/// A tool's arguments, as they are gathered.
struct Arguments<'a> {
    converter: Converter<'a>,
    properties: Map<String, Value>,
    required: Vec<String>,
    inputs: Vec<Input>,
}

impl Operation {
    /// `item` is what the document has under `path`.
    pub fn compile(
        document: &Value,
        path: &str,
        method: &str,
        item: &Value,
        fixed_headers: &[HeaderName],
    ) -> Result<Tool, String> {
        let own = &item[method];
        let mut arguments = Arguments {
            converter: Converter::new(document),
            properties: Map::new(),
            required: Vec::new(),
            inputs: Vec::new(),
        };
        for parameter in parameters(document, item, own)? {
            arguments.add_parameter(parameter, fixed_headers)?;
        }
        if !matches!(method, "get" | "head" | "options")
            && let Some(body) = own.get("requestBody")
        {
            arguments.add_body(resolve(document, body)?)?;
        }
        check_path(path, &arguments.inputs)?;

        let Arguments { mut converter, properties, required, inputs, .. } = arguments;
        let mut input_schema =
            json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false });
        if let Some(definitions) = Some(converter.definitions()?).filter(|definitions| !definitions.is_empty()) {
            input_schema["$defs"] = definitions.into();
        }
        let schema = Schema::compile_as(&input_schema, None).map_err(|invalid| invalid.to_string())?;
        let name = plain_name(own["operationId"].as_str().unwrap_or(&format!("{method} {path}")));
        let definition = json!({
            "name": name,
            "description": describe(own).unwrap_or_else(|| format!("{} {path}", method.to_ascii_uppercase())),
            "inputSchema": input_schema,
            "annotations": {
                "readOnlyHint": matches!(method, "get" | "head" | "options"),
                "destructiveHint": matches!(method, "post" | "put" | "patch" | "delete"),
                "idempotentHint": !matches!(method, "post" | "patch"),
            },
        });
        let method = crate::base::outbound::method(method)?;
        let remark = converter
            .has_dropped_a_pattern
            .then_some("a `pattern` needs look-around or is not valid, and is not checked");
        Ok(Tool {
            name,
            definition: definition.to_string(),
            operation: Self { method, path: path.to_owned(), schema, inputs },
            remark,
        })
    }
}

/// An operation's own take the place of its path's.
fn parameters<'a>(document: &'a Value, item: &'a Value, own: &'a Value) -> Result<Vec<&'a Value>, String> {
    let mut all: Vec<&Value> = Vec::new();
    for parameter in [item, own].into_iter().filter_map(|holder| holder["parameters"].as_array()).flatten() {
        let parameter = resolve(document, parameter)?;
        all.retain(|earlier| earlier["name"] != parameter["name"] || earlier["in"] != parameter["in"]);
        all.push(parameter);
    }
    Ok(all)
}

fn check_path(path: &str, inputs: &[Input]) -> Result<(), String> {
    let names =
        inputs.iter().filter_map(|input| if let Location::Path(name) = &input.location { Some(name) } else { None });
    let rest = names.fold(path.to_owned(), |path, name| path.replace(&format!("{{{name}}}"), "x"));
    if rest.contains('{') {
        return Err("its path has a parameter that it does not describe".to_owned());
    }
    let is_plain =
        rest.starts_with('/') && !rest.contains(['?', '#']) && rest.parse::<http::uri::PathAndQuery>().is_ok();
    is_plain.then_some(()).ok_or_else(|| "its path is not one that a URL can have".to_owned())
}

fn describe(operation: &Value) -> Option<String> {
    let mut texts: Vec<_> = ["summary", "description"]
        .iter()
        .filter_map(|name| operation[name].as_str())
        .map(str::trim)
        .filter(|text| !text.is_empty())
        .collect();
    texts.dedup();
    (!texts.is_empty()).then(|| texts.join("\n\n"))
}

impl<'a> Arguments<'a> {
    fn add_parameter(&mut self, parameter: &'a Value, fixed_headers: &[HeaderName]) -> Result<(), String> {
        let name = parameter["name"].as_str().ok_or("a parameter has no name")?;
        let place = parameter["in"].as_str().unwrap_or_default();
        let is_required = place == "path" || parameter["required"] == true;
        let location = match (place, parameter["style"].as_str()) {
            ("path", None | Some("simple")) => Location::Path(name.to_owned()),
            ("query", style) => {
                Location::Query { name: name.to_owned(), style: Style::of(style, parameter["explode"].as_bool()) }
            }
            ("header", _) => match name.parse::<HeaderName>().map_err(|_| format!("{name:?} cannot name a header"))? {
                header if fixed_headers.contains(&header) || NOT_ARGUMENTS.contains(&header.as_str()) => return Ok(()),
                header => Location::Header(header),
            },
            ("cookie", _) if !is_required || fixed_headers.contains(&http::header::COOKIE) => return Ok(()),
            (_, style) => {
                return Err(format!(
                    "the {place} parameter {name:?} is not supported{}",
                    style.map(|style| format!(" in the style {style}")).unwrap_or_default()
                ));
            }
        };
        let content = parameter["content"].as_object().and_then(|content| content.values().next());
        let schema = &content.unwrap_or(parameter)["schema"];
        self.add(
            Input { argument: plain_name(name), location, is_json: content.is_some() },
            schema,
            parameter,
            is_required,
        )
    }

    fn add_body(&mut self, body: &'a Value) -> Result<(), String> {
        let Some(content) = body["content"].as_object().filter(|content| !content.is_empty()) else { return Ok(()) };
        let rank = |media_type: &str| match media_type.split(';').next().unwrap_or_default().trim() {
            "application/json" => Some(0),
            other if other.ends_with("json") || other == "*/*" => Some(1),
            "application/x-www-form-urlencoded" => Some(2),
            other if other.starts_with("text/") => Some(3),
            _ => None,
        };
        let usable = content.iter().filter_map(|(media_type, own)| Some((rank(media_type)?, media_type, own)));
        let Some((rank, media_type, own)) = usable.min_by_key(|(rank, ..)| *rank) else {
            let offered: Vec<_> = content.keys().map(String::as_str).collect();
            return Err(format!("its body is {}, and neither JSON, a form nor text", offered.join(" or ")));
        };
        let media_type = if media_type.contains('*') && rank == 1 { "application/json" } else { media_type };
        let media_type = media_type.parse().map_err(|_| "its body's media type does not fit in a header")?;
        let style = |(name, field): (&String, &Value)| {
            (name.clone(), Style::of(field["style"].as_str(), field["explode"].as_bool()))
        };
        let location = Location::Body {
            media_type,
            styles: own["encoding"].as_object().into_iter().flatten().map(style).collect(),
        };
        self.add(
            Input { argument: "body".to_owned(), location, is_json: rank < 2 },
            &own["schema"],
            body,
            body["required"] == true,
        )
    }

    fn add(&mut self, mut input: Input, schema: &'a Value, described: &Value, is_required: bool) -> Result<(), String> {
        while self.properties.contains_key(&input.argument) {
            input.argument.push('_');
        }
        let mut schema = self.converter.argument(schema)?;
        if let (Value::Object(schema), Value::String(description)) = (&mut schema, &described["description"]) {
            schema.insert("description".to_owned(), description.as_str().into());
        }
        self.properties.insert(input.argument.clone(), schema);
        self.required.extend(is_required.then(|| input.argument.clone()));
        self.inputs.push(input);
        Ok(())
    }
}

impl Style {
    fn of(style: Option<&str>, explodes: Option<bool>) -> Self {
        match (style, explodes) {
            (Some("deepObject"), _) => Self::Deep,
            (_, Some(true)) | (None | Some("form"), None) => Self::Exploded,
            (Some("spaceDelimited"), _) => Self::Joined(" "),
            (Some("pipeDelimited"), _) => Self::Joined("|"),
            _ => Self::Joined(","),
        }
    }
}
