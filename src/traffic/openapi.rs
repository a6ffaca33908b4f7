//! Checks a request against its operation in an OpenAPI document: parameters, media type and JSON body.

use jsonschema::Draft;
use serde_json::{Map, Value, json};

use super::InboundRequest;
use crate::base::document::{self, Invalid};
use crate::base::schema::Schema;
use crate::protocol::http::{headers, query};

const MAX_REFERENCE_CHAIN: usize = 16;

#[derive(Debug)]
pub struct Operation {
    /// The path template's segments, last first.
    segments: Vec<String>,
    parameters: Vec<Parameter>,
    /// Of an object with the parameters under `query`, `header`, `path` and `cookie`.
    parameter_schema: Schema,
    needs_body: bool,
    /// The media types, each with its schema if it may be JSON.
    bodies: Vec<(String, Option<Schema>)>,
    /// The wildcards among them whose schema is a string's.
    takes_files: Vec<String>,
}

#[derive(Debug)]
struct Parameter {
    location: String,
    name: String,
    is_list: bool,
    is_text: bool,
}

/// Follows `$ref` within the document.
pub fn resolve<'a>(document: &'a Value, node: &'a Value) -> &'a Value {
    let target = |node: &&Value| document.pointer(node["$ref"].as_str()?.strip_prefix('#')?);
    std::iter::successors(Some(node), target).take(MAX_REFERENCE_CHAIN).last().unwrap_or(node)
}

impl Operation {
    pub fn compile(document: &Value, path: &str, method: &str) -> Result<Self, Invalid> {
        let item = resolve(document, &document["paths"][path]);
        let operation = &item[method.to_ascii_lowercase()];
        let mut parameters = Vec::new();
        let mut locations = json!({});
        for declared in [item, operation].into_iter().filter_map(|holder| holder["parameters"].as_array()).flatten() {
            let declared = resolve(document, declared);
            let (Some(location), Some(name)) = (declared["in"].as_str(), declared["name"].as_str()) else {
                return Err("expected parameters that each have `in` and `name`".into());
            };
            let schema = resolve(document, &declared["schema"]);
            let is_list = schema["type"] == "array";
            let kind = &if is_list { resolve(document, &schema["items"]) } else { schema }["type"];
            let is_text = !["integer", "number", "boolean"]
                .iter()
                .any(|name| kind == name || kind.as_array().is_some_and(|kinds| kinds.contains(&json!(name))));
            locations[location]["properties"][name] = if schema.is_null() { json!({}) } else { schema.clone() };
            if declared["required"] == true {
                let required =
                    locations[location]["required"].as_array().into_iter().flatten().filter(|known| *known != name);
                locations[location]["required"] = required.cloned().chain([name.into()]).collect();
            }
            parameters.push(Parameter { location: location.to_owned(), name: name.to_owned(), is_list, is_text });
        }

        let body = resolve(document, &operation["requestBody"]);
        let media = |(kind, content): (&String, &Value)| {
            let schema = content
                .get("schema")
                .filter(|_| kind.contains("json") || kind.contains('*'))
                .map(|schema| compile(document, schema));
            Ok((kind.split(';').next().unwrap_or_default().to_ascii_lowercase(), schema.transpose()?))
        };
        Ok(Self {
            segments: path.trim_end_matches('/').rsplit('/').map(String::from).collect(),
            parameters,
            parameter_schema: compile(document, &json!({ "properties": locations }))?,
            needs_body: body["required"] == true,
            takes_files: body["content"]
                .as_object()
                .into_iter()
                .flatten()
                .filter(|(kind, content)| {
                    kind.contains('*') && resolve(document, &content["schema"])["type"] == "string"
                })
                .map(|(kind, _)| kind.to_ascii_lowercase())
                .collect(),
            bodies: body["content"].as_object().into_iter().flatten().map(media).collect::<Result<_, Invalid>>()?,
        })
    }

    pub fn check_parameters(&self, request: &InboundRequest<'_>) -> Result<(), String> {
        let mut given = json!({ "query": {}, "header": {}, "path": {}, "cookie": {} });
        let in_query = query::to_json([request.query.as_bytes()]).map_err(|error| error.to_string())?;
        for parameter in &self.parameters {
            let texts = self.texts_of(parameter, request, &in_query);
            let typed = |text: &str| {
                document::from_json(text).ok().filter(|_| !parameter.is_text).unwrap_or_else(|| Value::from(text))
            };
            given[&parameter.location][&parameter.name] = match &texts[..] {
                [] => continue,
                _ if parameter.is_list => texts.iter().flat_map(|text| text.split(',')).map(typed).collect(),
                [only] => typed(only),
                _ => return Err(format!("{}/{}: the parameter is repeated", parameter.location, parameter.name)),
            };
        }
        self.parameter_schema.check(&given)
    }

    /// The schema that the body must meet, if there is one.
    pub fn body_schema(&self, media_type: &str, has_body: bool) -> Result<Option<&Schema>, String> {
        if !has_body || self.bodies.is_empty() {
            return if self.needs_body && !has_body { Err("a body is required".to_owned()) } else { Ok(None) };
        }
        let family = format!("{}/*", media_type.split('/').next().unwrap_or_default());
        let declared = [media_type, &family, "*/*"]
            .into_iter()
            .find_map(|wanted| self.bodies.iter().find(|(kind, _)| kind == wanted));
        let (kind, schema) = declared.ok_or("the Content-Type is not one that the operation takes")?;
        // Under a wildcard, a server may well read JSON whatever the request calls it, unless the schema is of a file.
        Ok(schema.as_ref().filter(|_| media_type.contains("json") || !self.takes_files.contains(kind)))
    }

    fn texts_of(
        &self,
        Parameter { location, name, .. }: &Parameter,
        request: &InboundRequest<'_>,
        in_query: &Map<String, Value>,
    ) -> Vec<String> {
        match location.as_str() {
            "query" => in_query
                .get(name)
                .and_then(Value::as_array)
                .into_iter()
                .flatten()
                .map(|text| document::as_text(text).into())
                .collect(),
            "header" => request.headers().get_all(name).iter().map(headers::text).collect(),
            "cookie" => query::cookies(request.headers())
                .filter(|(found, ..)| found == name)
                .map(|(_, value, _)| value.into())
                .collect(),
            _ => {
                let pairs = self.segments.iter().zip(request.path.encoded().trim_end_matches('/').rsplit('/'));
                let value = |(template, segment): (&String, &str)| {
                    let (before, after) = template.split_once(&format!("{{{name}}}"))?;
                    let inner =
                        segment.strip_prefix(before).and_then(|rest| rest.strip_suffix(after)).unwrap_or(segment);
                    Some(percent_encoding::percent_decode_str(inner).decode_utf8_lossy().into_owned())
                };
                pairs.filter_map(value).collect()
            }
        }
    }
}

/// The document's schemas that `schema` refers to, directly or through each other, by name.
fn referenced_schemas(document: &Value, schema: &Value) -> Map<String, Value> {
    let mut referenced = Map::new();
    let mut unvisited = vec![schema];
    while let Some(node) = unvisited.pop() {
        match node {
            Value::Array(items) => unvisited.extend(items),
            Value::Object(members) => unvisited.extend(members.values()),
            _ => continue,
        }
        let Some(pointer) = node["$ref"].as_str().and_then(|target| target.strip_prefix("#/components/schemas/"))
        else {
            continue;
        };
        let escaped =
            percent_encoding::percent_decode_str(pointer.split('/').next().unwrap_or_default()).decode_utf8_lossy();
        let name = escaped.replace("~1", "/").replace("~0", "~");
        if let Some(target) = document["components"]["schemas"].get(&name)
            && !referenced.contains_key(&name)
        {
            referenced.insert(name, target.clone());
            unvisited.push(target);
        }
    }
    referenced
}

/// The schemas that it refers to ride along, so that the references resolve.
fn compile(document: &Value, schema: &Value) -> Result<Schema, Invalid> {
    let mut whole = json!({ "allOf": [schema], "components": { "schemas": referenced_schemas(document, schema) } });
    translate_dialect(&mut whole);
    let is_3_0 = document["openapi"].as_str().is_some_and(|version| version.starts_with("3.0"));
    Schema::compile_as(&whole, Some(if is_3_0 { Draft::Draft4 } else { Draft::Draft202012 }))
}

/// Says `nullable` and `readOnly` in JSON Schema's terms.
fn translate_dialect(schema: &mut Value) {
    if schema["nullable"] == true && schema["type"].is_string() {
        schema["type"] = json!([schema["type"], "null"]);
    }
    if let Some(required) = schema["required"].as_array() {
        let is_sent = |name: &&Value| schema["properties"][name.as_str().unwrap_or_default()]["readOnly"] != true;
        let required: Vec<_> = required.iter().filter(is_sent).cloned().collect();
        // Draft 4 has no empty list of required members.
        if let Some(members) = schema.as_object_mut() {
            members.remove("required");
            members.extend((!required.is_empty()).then(|| ("required".to_owned(), required.into())));
        }
    }
    match schema {
        Value::Array(items) => items.iter_mut().for_each(translate_dialect),
        Value::Object(members) => members.values_mut().for_each(translate_dialect),
        _ => {}
    }
}
