//! Stands in for JSON Schemas, which no target uses and whose crate takes long to build.

use serde_json::Value;

use crate::base::document::Invalid;

#[derive(Debug)]
pub enum Schema {}

impl Schema {
    pub fn compile(_: &Value) -> Result<Self, Invalid> {
        Err("the fuzz targets have no schemas".into())
    }

    pub fn check(&self, _: &Value) -> Result<(), String> {
        match *self {}
    }

    pub fn lookalike_in<'a>(&self, _: &'a Value) -> Option<&'a str> {
        match *self {}
    }
}
