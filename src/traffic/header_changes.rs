//! The headers that a definition sets or removes.

use std::collections::BTreeMap;

use http::HeaderName;

use super::endpoint_row;
use super::variables::{VariableText, Variables};
use crate::base::document::{AtField, Invalid};
use crate::base::outbound;
use crate::config::Config;
use crate::protocol::http::headers::{self, HeaderEdit};

endpoint_row!(HeaderRow { pub delete_headers: Vec<String>, pub add_headers: BTreeMap<String, String>, act_on: bool });

/// As a definition states them, with variables.
#[derive(Debug, Default)]
pub struct HeaderChanges {
    removed: Vec<HeaderName>,
    set: Vec<(HeaderName, VariableText)>,
}

impl HeaderChanges {
    pub fn compile(removed: &[String], set: &BTreeMap<String, String>, config: &Config) -> Result<Self, Invalid> {
        outbound::check_header_count(set.len())?;
        let header = |(name, value): (&String, &String)| {
            Ok((outbound::header_name(name).at(name)?, VariableText::compile(value, config).at(name)?))
        };
        Ok(Self {
            removed: removed.iter().map(|name| outbound::header_name(name).at(name)).collect::<Result<_, _>>()?,
            set: set.iter().map(header).collect::<Result<_, Invalid>>()?,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.set.is_empty()
    }

    pub fn render(&self, variables: &Variables) -> HeaderEdit {
        let mut edit = HeaderEdit::default();
        for name in &self.removed {
            edit.remove(name.clone());
        }
        for (name, text) in &self.set {
            edit.set(name.clone(), headers::value(&text.render(variables)));
        }
        edit
    }
}
