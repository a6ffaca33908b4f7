//! Bodies that a template or a jq filter makes anew.

use bytes::Bytes;
use http::HeaderMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::endpoint_row;
use super::variables::Variables;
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
}

impl Transform {
    pub fn template(row: &TemplateRow, includes: &Includes<'_>) -> Result<Self, Invalid> {
        let data = &row.template_data;
        let source = includes.source(&data.template_mode, &data.template_source);
        let program = source.and_then(|source| Program::compile(Language::Template(data.input_type), &source));
        Ok(Self { program: program.at("template_data.template_source")?, sees_meta: data.enable_session })
    }

    pub fn jq(row: &JqRow) -> Result<Self, Invalid> {
        Ok(Self { program: Program::compile(Language::Jq, &row.filter).at("filter")?, sees_meta: false })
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
            let meta = if self.sees_meta { json!(variables.meta) } else { json!({}) };
            let input = json!({ "body": body, "extra": { "_tyk_context": variables.context, "_tyk_meta": meta } });
            let text = workers.run(api_id, &self.program, input, &()).await?;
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
