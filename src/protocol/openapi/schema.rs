//! OpenAPI's schemas, rewritten as one JSON Schema that stands by itself.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

/// Of one tool's schema, with all that it refers to.
const MAX_SCHEMAS: usize = 20_000;
const MAX_HOPS: usize = 32;

/// What a chain of `$ref`s ends in.
pub fn resolve<'a>(document: &'a Value, mut value: &'a Value) -> Result<&'a Value, String> {
    for _ in 0..MAX_HOPS {
        let Some(reference) = value["$ref"].as_str() else { return Ok(value) };
        value = target(document, reference)?;
    }
    Err("a $ref leads back to itself".to_owned())
}

fn target<'a>(document: &'a Value, reference: &str) -> Result<&'a Value, String> {
    let pointer = reference
        .strip_prefix('#')
        .ok_or_else(|| format!("{reference:?} lies outside the document; bundle it into one file"))?;
    document
        .pointer(&percent_decode_str(pointer).decode_utf8_lossy())
        .ok_or_else(|| format!("{reference:?} leads nowhere"))
}

/// Gathers what the schemas of one tool refer to, each once, so that a circle stays a circle.
pub struct Converter<'a> {
    document: &'a Value,
    names: HashMap<&'a str, String>,
    waiting: Vec<&'a str>,
    count: usize,
    pub has_dropped_a_pattern: bool,
}

impl<'a> Converter<'a> {
    pub fn new(document: &'a Value) -> Self {
        Self { document, names: HashMap::new(), waiting: Vec::new(), count: 0, has_dropped_a_pattern: false }
    }

    /// An argument's own schema is written out, since not every model follows a `$ref`.
    pub fn argument(&mut self, schema: &'a Value) -> Result<Value, String> {
        let is_bare = schema.as_object().is_some_and(|members| members.len() == 1);
        self.convert(if is_bare { resolve(self.document, schema)? } else { schema })
    }

    /// The `$defs` for all that has been converted.
    pub fn definitions(&mut self) -> Result<Map<String, Value>, String> {
        let mut definitions = Map::new();
        while let Some(reference) = self.waiting.pop() {
            let schema = target(self.document, reference)?;
            resolve(self.document, schema)?;
            let converted = self.convert(schema)?;
            definitions.insert(self.names[reference].clone(), converted);
        }
        Ok(definitions)
    }

    fn convert(&mut self, schema: &'a Value) -> Result<Value, String> {
        self.count += 1;
        if self.count > MAX_SCHEMAS {
            return Err(format!("its arguments have more than {MAX_SCHEMAS} schemas"));
        }
        let Some(members) = schema.as_object() else { return Ok(schema.as_bool().map_or(json!({}), Value::Bool)) };
        let mut converted = Map::new();
        for (keyword, value) in members {
            if let Some(value) = self.keyword(schema, keyword, value)? {
                converted.insert(keyword.clone(), value);
            }
        }
        // OpenAPI 3.0 has flags where JSON Schema has numbers and types.
        for (flag, bound) in [("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")] {
            if schema[flag] == true
                && let Some(number) = converted.shift_remove(bound)
            {
                converted.insert(flag.to_owned(), number);
            }
        }
        self.spare_read_only(schema, &mut converted);
        if schema["nullable"] == true {
            return Ok(or_null(converted));
        }
        Ok(converted.into())
    }

    /// One part of an `allOf` may require what another describes as read-only.
    fn spare_read_only(&self, schema: &Value, converted: &mut Map<String, Value>) {
        let Some(parts) = schema["allOf"].as_array() else { return };
        let parts: Vec<_> = parts.iter().filter_map(|part| resolve(self.document, part).ok()).chain([schema]).collect();
        let spare = |required: Option<&mut Value>| {
            if let Some(Value::Array(names)) = required {
                names.retain(|name| {
                    !parts.iter().any(|part| is_read_only(self.document, part, name.as_str().unwrap_or_default()))
                });
            }
        };
        spare(converted.get_mut("required"));
        for part in converted.get_mut("allOf").and_then(Value::as_array_mut).into_iter().flatten() {
            spare(part.get_mut("required"));
        }
    }

    /// `None` for one that says nothing of what a request may hold.
    fn keyword(&mut self, schema: &'a Value, keyword: &str, value: &'a Value) -> Result<Option<Value>, String> {
        let document = self.document;
        let is_read_only = |name: &str| is_read_only(document, schema, name);
        Ok(Some(match (keyword, value) {
            ("$ref", Value::String(reference)) => format!("#/$defs/{}", self.name_of(reference)).into(),
            ("properties" | "patternProperties" | "dependentSchemas", Value::Object(named)) => {
                let kept = named.iter().filter(|(name, _)| keyword != "properties" || !is_read_only(name));
                kept.map(|(name, schema)| Ok((name.clone(), self.convert(schema)?))).collect::<Result<_, String>>()?
            }
            ("allOf" | "anyOf" | "oneOf" | "prefixItems", Value::Array(schemas)) => {
                schemas.iter().map(|schema| self.convert(schema)).collect::<Result<_, _>>()?
            }
            (
                "items"
                | "not"
                | "additionalProperties"
                | "contains"
                | "propertyNames"
                | "if"
                | "then"
                | "else"
                | "unevaluatedItems"
                | "unevaluatedProperties",
                _,
            ) => self.convert(value)?,
            ("required", Value::Array(names)) => {
                names.iter().filter_map(Value::as_str).filter(|name| !is_read_only(name)).collect()
            }
            ("pattern", _) if !is_supported(value) => {
                self.has_dropped_a_pattern = true;
                return Ok(None);
            }
            ("exclusiveMinimum" | "exclusiveMaximum" | "required", Value::Bool(_)) | ("examples", Value::Object(_)) => {
                return Ok(None);
            }
            ("nullable" | "example" | "xml" | "externalDocs" | "discriminator" | "definitions", _) => return Ok(None),
            _ if keyword.starts_with('$') || keyword.starts_with("x-") => return Ok(None),
            _ => value.clone(),
        }))
    }

    fn name_of(&mut self, reference: &'a str) -> String {
        if let Some(name) = self.names.get(reference) {
            return name.clone();
        }
        let mut name = plain_name(reference.rsplit('/').next().unwrap_or_default());
        while self.names.values().any(|taken| *taken == name) {
            name = format!("{name}_{}", self.names.len());
        }
        self.names.insert(reference, name.clone());
        self.waiting.push(reference);
        name
    }
}

/// A server fills such a property in itself.
fn is_read_only(document: &Value, schema: &Value, name: &str) -> bool {
    resolve(document, &schema["properties"][name]).is_ok_and(|own| own["readOnly"] == true)
}

/// A pattern must run in linear time, and so can have no look-around.
fn is_supported(pattern: &Value) -> bool {
    crate::base::schema::Schema::compile_as(&json!({ "pattern": pattern }), None).is_ok()
}

fn or_null(mut schema: Map<String, Value>) -> Value {
    if ["$ref", "allOf", "anyOf", "oneOf"].iter().any(|keyword| schema.contains_key(*keyword)) {
        return json!({ "anyOf": [schema, { "type": "null" }] });
    }
    if let Some(kind) = schema.get_mut("type").filter(|kind| kind.is_string()) {
        *kind = json!([kind, "null"]);
    }
    if let Some(Value::Array(choices)) = schema.get_mut("enum")
        && !choices.contains(&Value::Null)
    {
        choices.push(Value::Null);
    }
    schema.into()
}

/// In the letters that models accept in the name of a tool or an argument.
pub fn plain_name(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"_-".contains(c)).filter(|word| !word.is_empty());
    Some(words.collect::<Vec<_>>().join("_")).filter(|name| !name.is_empty()).unwrap_or_else(|| "_".to_owned())
}
