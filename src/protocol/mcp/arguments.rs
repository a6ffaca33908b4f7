//! Rules on what a tool may be called with.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::base::document::{AtField, Invalid};
use crate::base::pattern::{NameRules, Verdict};
use crate::base::schema::Schema;

#[derive(Debug)]
pub struct ArgumentRule {
    pub pattern: String,
    tools: Arc<NameRules>,
    schema: Schema,
}

impl ArgumentRule {
    pub fn compile(pattern: &str, schema: &Value) -> Result<Self, Invalid> {
        let tools = NameRules::compile(&[], &[pattern.to_owned()]).at("tool")?.filter(|_| !pattern.is_empty());
        Ok(Self {
            pattern: pattern.to_owned(),
            tools: tools.ok_or(Invalid::new("tool", "expected a pattern for the names of tools"))?,
            schema: Schema::compile(schema).at("schema")?,
        })
    }

    pub fn pattern_memory(&self) -> usize {
        self.tools.memory()
    }

    pub fn covers(&self, tool: &str) -> bool {
        matches!(self.tools.judge(tool), Verdict::Denied(_))
    }

    pub fn check(&self, arguments: &Value) -> Result<(), String> {
        let none = json!({});
        // `required` and `properties` say nothing about a list or a string.
        let arguments = match arguments {
            Value::Null => &none,
            Value::Object(_) => arguments,
            _ => return Err("expected an object".to_owned()),
        };
        match self.schema.lookalike_in(arguments) {
            Some(name) => {
                Err(format!("{}: the name is spelt in another letter case", &name[..name.floor_char_boundary(100)]))
            }
            None => self.schema.check(arguments),
        }
    }
}
