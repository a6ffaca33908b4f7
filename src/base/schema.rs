//! JSON Schemas that callers' documents must meet.

use std::collections::BTreeSet;
use std::sync::Arc;

use jsonschema::{Draft, PatternOptions, Validator};
use serde_json::Value;

use crate::base::document::spelling::{self, Nearest};
use crate::base::document::{self, Invalid};

const MAX_OBJECTION_LENGTH: usize = 500;
const MAX_OBJECTIONS: usize = 10;

#[derive(Debug, Clone)]
pub struct Schema {
    validator: Arc<Validator>,
    /// Every member that the schema speaks of, at any depth.
    names: Arc<BTreeSet<String>>,
}

impl Schema {
    /// A `$ref` outside the schema is an error: nothing is ever fetched.
    pub fn compile(schema: &Value) -> Result<Self, Invalid> {
        // Tyk's users write draft 4's boolean `exclusiveMinimum` without naming the draft.
        let older = |invalid| Self::compile_as(schema, Some(Draft::Draft4)).map_err(|_| invalid);
        Self::compile_as(schema, None)
            .or_else(|invalid| if schema.get("$schema").is_some() { Err(invalid) } else { older(invalid) })
    }

    pub fn compile_as(schema: &Value, draft: Option<Draft>) -> Result<Self, Invalid> {
        // Patterns run in linear time, so no caller's text can make one backtrack.
        let options =
            jsonschema::options().offline().should_validate_formats(true).with_pattern_options(PatternOptions::regex());
        let options = match draft {
            Some(draft) => options.with_draft(draft),
            None => options,
        };
        let validator =
            options.build(schema).map_err(|error| format!("expected a JSON Schema: {}", describe(&error)))?;
        let mut names = BTreeSet::new();
        collect_names(schema, &mut names);
        Ok(Self { validator: validator.into(), names: names.into() })
    }

    /// The objection names the place, and never repeats a value.
    pub fn check(&self, instance: &Value) -> Result<(), String> {
        self.validator.validate(instance).map_err(|error| describe(&error))
    }

    /// Like [`Self::check`], with several objections. All are found first, so the instance must be small.
    pub fn check_thoroughly(&self, instance: &Value) -> Result<(), String> {
        if self.validator.is_valid(instance) {
            return Ok(());
        }
        let objections = self.validator.iter_errors(instance).take(MAX_OBJECTIONS);
        Err(objections.map(|error| describe(&error)).collect::<Vec<_>>().join("; "))
    }

    /// A member that the schema would pass over, and that a server may take for one which the schema limits.
    pub fn lookalike_in<'a>(&self, instance: &'a Value) -> Option<&'a str> {
        match instance {
            Value::Array(items) => items.iter().find_map(|item| self.lookalike_in(item)),
            Value::Object(members) => members.iter().find_map(|(key, value)| {
                let is_lookalike = self.names.iter().any(|name| name != key && document::reads_as(key, name));
                is_lookalike.then_some(key.as_str()).or_else(|| self.lookalike_in(value))
            }),
            _ => None,
        }
    }
}

/// A validator passes over a keyword that it does not know, so a misspelt one allows everything.
pub fn unknown_keywords(schema: &Value) -> Vec<Invalid> {
    const HOLD_SCHEMAS: [&str; 16] = [
        "additionalItems",
        "additionalProperties",
        "allOf",
        "anyOf",
        "contains",
        "contentSchema",
        "else",
        "if",
        "items",
        "not",
        "oneOf",
        "prefixItems",
        "propertyNames",
        "then",
        "unevaluatedItems",
        "unevaluatedProperties",
    ];
    const NAME_SCHEMAS: [&str; 6] =
        ["$defs", "definitions", "dependencies", "dependentSchemas", "patternProperties", "properties"];
    const OTHERS: [&str; 29] = [
        "const",
        "contentEncoding",
        "contentMediaType",
        "default",
        "dependentRequired",
        "deprecated",
        "description",
        "enum",
        "examples",
        "exclusiveMaximum",
        "exclusiveMinimum",
        "format",
        "maxContains",
        "maxItems",
        "maxLength",
        "maxProperties",
        "maximum",
        "minContains",
        "minItems",
        "minLength",
        "minProperties",
        "minimum",
        "multipleOf",
        "pattern",
        "readOnly",
        "required",
        "title",
        "type",
        "uniqueItems",
    ];
    let mut unknown: Vec<_> = schema.as_array().into_iter().flatten().flat_map(unknown_keywords).collect();
    for (keyword, value) in schema.as_object().into_iter().flatten() {
        let keyword = keyword.as_str();
        if HOLD_SCHEMAS.contains(&keyword) {
            unknown.extend(unknown_keywords(value));
        } else if NAME_SCHEMAS.contains(&keyword) {
            unknown.extend(value.as_object().into_iter().flat_map(|named| named.values()).flat_map(unknown_keywords));
        } else if !OTHERS.contains(&keyword) && !keyword.starts_with('$') && !keyword.starts_with("x-") {
            let nearest = Nearest::among(HOLD_SCHEMAS.into_iter().chain(NAME_SCHEMAS).chain(OTHERS), keyword);
            unknown.push(
                format!(
                    "{keyword:?} is no keyword of JSON Schema, and checks nothing{}",
                    spelling::suggestion(nearest.as_ref())
                )
                .into(),
            );
        }
    }
    unknown
}

fn describe(error: &jsonschema::ValidationError<'_>) -> String {
    let mut text = match error.instance_path().as_str().trim_start_matches('/') {
        "" => error.masked().to_string(),
        place => format!("{place}: {}", error.masked()),
    };
    text.truncate(text.floor_char_boundary(MAX_OBJECTION_LENGTH));
    text
}

fn collect_names(schema: &Value, names: &mut BTreeSet<String>) {
    match schema {
        Value::Array(items) => items.iter().for_each(|item| collect_names(item, names)),
        Value::Object(members) => {
            names
                .extend(schema["properties"].as_object().into_iter().flat_map(|properties| properties.keys().cloned()));
            names.extend(
                schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str).map(String::from),
            );
            for member in members.values() {
                collect_names(member, names);
            }
        }
        _ => {}
    }
}
