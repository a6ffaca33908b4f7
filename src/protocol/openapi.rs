//! An OpenAPI document as MCP tools: one for each operation. No I/O.

mod call;
mod operation;
mod routes;
mod schema;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use http::HeaderName;
use serde_json::Value;

use crate::base::document::Invalid;
pub use call::RestCall;
use operation::Operation;

const METHODS: [&str; 7] = ["get", "put", "post", "delete", "patch", "head", "options"];
/// Of all the tools' definitions, which must fit one list.
const MAX_LIST_SIZE: usize = 12 << 20;

#[derive(Debug)]
pub struct RestTools {
    operations: HashMap<String, Operation>,
    routes: routes::Routes,
    /// The result of `tools/list`.
    pub list: String,
}

impl RestTools {
    /// Also returns what was left out, and why. `fixed_headers` are the operator's, and so no tool's arguments.
    pub fn compile(document: &Value, fixed_headers: &[HeaderName]) -> Result<(Self, Vec<String>), Invalid> {
        if !crate::base::document::as_text(&document["openapi"]).starts_with("3.") {
            let mend = if document.get("swagger").is_some() { "; convert Swagger 2.0 to that" } else { "" };
            return Err(format!("expected an OpenAPI 3.0 or 3.1 document{mend}").into());
        }
        let mut operations = HashMap::new();
        let mut definitions = Vec::new();
        let mut size = 0;
        let mut routes = routes::Routes::default();
        let mut remarks = Vec::new();
        for (path, item) in
            document["paths"].as_object().into_iter().flatten().filter(|(path, _)| !path.starts_with("x-"))
        {
            let item = match schema::resolve(document, item) {
                Ok(item) => item,
                Err(problem) => {
                    remarks.push(format!("{path} is left out: {problem}"));
                    continue;
                }
            };
            for method in METHODS.into_iter().filter(|method| item[method].is_object()) {
                let place = format!("{} {path}", method.to_ascii_uppercase());
                // Some documents tell two operations on one path apart by a fragment.
                let path = path.split('#').next().unwrap_or_default();
                routes.add(crate::base::outbound::method(method)?, path);
                let compiled = Operation::compile(document, path, method, item, fixed_headers).and_then(|tool| {
                    if operations.contains_key(&tool.name) {
                        return Err(format!("another operation is named {}", tool.name));
                    }
                    if size + tool.definition.len() > MAX_LIST_SIZE {
                        return Err(format!("the tools before it fill the limit of {} MiB", MAX_LIST_SIZE >> 20));
                    }
                    Ok(tool)
                });
                match compiled {
                    Ok(tool) => {
                        remarks.extend(tool.remark.map(|remark| format!("{place}: {remark}")));
                        size += tool.definition.len();
                        definitions.push(tool.definition);
                        operations.insert(tool.name, tool.operation);
                    }
                    Err(problem) => remarks.push(format!("{place} is left out: {problem}")),
                }
            }
        }
        if operations.is_empty() {
            return Err(format!("no operation can become a tool. {}", remarks.first().map_or("", String::as_str))
                .trim_end()
                .into());
        }
        Ok((Self { operations, routes, list: format!(r#"{{"tools":[{}]}}"#, definitions.join(",")) }, remarks))
    }

    /// `None` when there is no such tool. An error says what is wrong with the arguments.
    pub fn call(&self, tool: &str, arguments: &Value) -> Option<Result<RestCall, String>> {
        let operation = self.operations.get(tool)?;
        let checked = |call: RestCall| match self
            .routes
            .rival(&call.method, &operation.path, &call.path)
            .filter(|_| call.path != operation.path)
        {
            Some(rival) => Err(format!("with them the path would be that of another operation, {rival}")),
            None => Ok(call),
        };
        Some(RestCall::of(operation, arguments).and_then(checked))
    }
}
