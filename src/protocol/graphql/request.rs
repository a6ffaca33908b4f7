//! Every query in a request, wherever a server might look for one.

use serde_json::Value;

use super::Fault;
use crate::base::document;

const MAX_BATCH: usize = 100;

#[derive(Debug)]
pub struct Query {
    pub text: String,
    pub operation: Option<String>,
    pub variables: Value,
}

pub fn read(url_query: &str, media_type: &str, body: &[u8]) -> Result<Vec<Query>, Fault> {
    let mut in_url = serde_json::Map::new();
    for (name, value) in form_urlencoded::parse(url_query.as_bytes()) {
        let value =
            if name == "variables" { document::from_json(value.as_bytes()).unwrap_or_default() } else { value.into() };
        if in_url.insert(name.to_string(), value).is_some() && document::reads_as(&name, "query") {
            return Err("the query parameter is repeated".into());
        }
    }
    let in_url = Value::from(in_url);
    if body.is_empty() {
        return Ok(vec![Query::read(&in_url)?]);
    }
    if in_url.get("query").is_some() || document::has_lookalike(&in_url, "query") {
        return Err("a query cannot be in both the URL and the body".into());
    }
    match media_type {
        "application/graphql" => {
            let text = String::from_utf8(body.into()).map_err(|_| "the query is not UTF-8")?;
            Ok(vec![Query {
                text,
                operation: in_url["operationName"].as_str().map(String::from),
                variables: Value::Null,
            }])
        }
        "" | "application/json" => match document::parse_strictly(body)
            .map_err(|error| Fault::Invalid(vec![error.to_string()]))?
        {
            Value::Array(batch) if (1..=MAX_BATCH).contains(&batch.len()) => batch.iter().map(Query::read).collect(),
            Value::Array(_) => Err(Fault::Invalid(vec![format!("a batch holds 1 to {MAX_BATCH} queries")])),
            single => Ok(vec![Query::read(&single)?]),
        },
        _ => Err("expected a body of type application/json or application/graphql".into()),
    }
}

impl Query {
    fn read(message: &Value) -> Result<Self, Fault> {
        if document::has_lookalike(message, "query") {
            return Err("the member 'query' is spelt in another letter case".into());
        }
        Ok(Self {
            text: message["query"].as_str().ok_or("expected a query")?.to_owned(),
            operation: message["operationName"].as_str().filter(|name| !name.is_empty()).map(String::from),
            variables: message["variables"].clone(),
        })
    }
}
