//! Bodies that a template or a jq filter makes anew.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::endpoint_row;
use super::markup::Markup;
use super::variables::{self, VariableText, Variables};
use crate::base::document::{self, AtField, Invalid};
use crate::config::Includes;
use crate::plugin::{BodyFormat, Language, Program, ScriptError, Workers};
use crate::protocol::http::headers::{self, HeaderEdit};

endpoint_row!(TemplateRow { template_data: TemplateData });
endpoint_row!(JqRow { filter: String });

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct TemplateData {
    input_type: BodyFormat,
    template_mode: String,
    template_source: String,
    enable_session: bool,
}

#[derive(Debug, Clone)]
pub struct Transform {
    program: Program,
    sees_meta: bool,
    /// The variables in a request template's own text, as they are written there.
    references: Arc<[(String, VariableText)]>,
    markup: Markup,
}

impl Transform {
    pub fn request_template(row: &TemplateRow, includes: &Includes<'_>) -> Result<Self, Invalid> {
        Self::template(&row.template_data, true, includes).at("template_data.template_source")
    }

    pub fn response_template(row: &TemplateRow, includes: &Includes<'_>) -> Result<Self, Invalid> {
        Self::template(&row.template_data, false, includes).at("template_data.template_source")
    }

    fn template(data: &TemplateData, has_variables: bool, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let source = includes.source(&data.template_mode, &data.template_source)?;
        let compile = |reference: &str| Ok((reference.to_owned(), VariableText::compile(reference, includes.config)?));
        let references = variables::references(&source).filter(|_| has_variables);
        Ok(Self {
            program: Program::compile(Language::Template(data.input_type), &source)?,
            sees_meta: data.enable_session,
            references: references.map(compile).collect::<Result<_, Invalid>>()?,
            markup: Markup::of_template(&source),
        })
    }

    pub fn jq(row: &JqRow) -> Result<Self, Invalid> {
        let program = Program::compile(Language::Jq, &row.filter).at("filter")?;
        Ok(Self { program, sees_meta: false, references: Arc::default(), markup: Markup::Json })
    }

    fn template_input(&self, body: &str, variables: &Variables) -> Value {
        let context = Some(&variables.context).filter(|context| !context.is_empty());
        let meta = (self.sees_meta && variables.has_caller).then_some(&variables.meta);
        let fill = |(reference, text): &(String, VariableText)| {
            let text = text.render(variables);
            // The context is the caller's to choose.
            (reference.clone(), if reference.starts_with("$tyk_context") { self.markup.escape(&text) } else { text })
        };
        let filled: Value = self.references.iter().map(fill).collect();
        json!({ "body": body, "extra": { "_tyk_context": context, "_tyk_meta": meta }, "variables": filled })
    }

    /// `response` is the headers, when the body is a response's.
    pub async fn run(
        &self,
        body: &[u8],
        response: Option<&HeaderMap>,
        variables: &mut Variables,
        workers: &Workers,
        api_id: &str,
    ) -> Result<(Bytes, HeaderEdit), ScriptError> {
        let body = str::from_utf8(body).map_err(|_| ScriptError::Threw("the body is not UTF-8".to_owned()))?;
        if !self.program.is_jq() {
            let text = workers.run(api_id, &self.program, self.template_input(body, variables), &()).await?;
            return Ok((document::as_text(&text).into_owned().into(), HeaderEdit::default()));
        }
        let input =
            json!({ "body": body, "context": variables.context, "response_headers": response.map(headers::to_json) });
        let result = workers.run(api_id, &self.program, input, &()).await?;
        let body = document::as_text(&result["body"]);
        variables.context.extend(result["tyk_context"].as_object().cloned().unwrap_or_default());
        let edit = HeaderEdit::of_script(&Value::Null, &result["rewrite_headers"]);
        Ok((body.into_owned().into(), edit.map_err(|problem| ScriptError::Threw(problem.to_owned()))?))
    }
}
