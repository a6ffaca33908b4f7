//! GraphQL in proxy mode: reading a request, and checking it against the schema and a key's rights. No I/O.

mod cost;
mod request;
mod rights;
mod walk;

use apollo_compiler::executable::Operation;
use apollo_compiler::parser::Parser;
use apollo_compiler::validation::{DiagnosticList, Valid, WithErrors};
use apollo_compiler::{ExecutableDocument, introspection};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::base::document::Invalid;
pub use request::{Query, read};
pub use rights::{FieldLimit, Rights, TypeFields};

const MAX_TOKENS: usize = 50_000;
const MAX_NESTING: usize = 128;
const MAX_ERRORS: usize = 10;
/// These two are for all queries of a request together.
const MAX_TEXT_SIZE: usize = 2 << 20;
const MAX_EXPANDED_SIZE: usize = 100_000;
/// Validating more than this would hold up the thread's other requests.
const QUICK_EXPANDED_SIZE: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    Quick,
    Full,
}

#[derive(Debug)]
pub enum Checked {
    Forward,
    /// The answer to an introspection query. It comes from the definition's schema, which may show less than the upstream's.
    Answer(Value),
    NeedsFullEffort,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Settings {
    enabled: bool,
    execution_mode: String,
    schema: String,
    introspection: Introspection,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Introspection {
    disabled: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("{}", .0.join("; "))]
    Invalid(Vec<String>),
    #[error("field: {field} is restricted on type: {parent}")]
    Restricted { parent: String, field: String },
    #[error("depth limit exceeded")]
    TooDeep,
    #[error("introspection is disabled")]
    Introspection,
}

impl From<&str> for Fault {
    fn from(problem: &str) -> Self {
        Self::Invalid(vec![problem.to_owned()])
    }
}

#[derive(Debug)]
pub struct Graph {
    schema: Valid<apollo_compiler::Schema>,
    schema_size: cost::SchemaSize,
    allows_introspection: bool,
}

impl Graph {
    pub fn compile(settings: &Settings) -> Result<Option<Self>, Invalid> {
        if !settings.enabled {
            return Ok(None);
        }
        if settings.execution_mode != "proxyOnly" {
            return Err(Invalid::unsupported_guard("execution_mode"));
        }
        let schema = apollo_compiler::Schema::parse_and_validate(&settings.schema, "schema");
        let schema = schema.map_err(|invalid| Invalid::new("schema", messages(&invalid.errors).join("; ")))?;
        Ok(Some(Self {
            schema_size: cost::SchemaSize::of(&schema),
            schema,
            allows_introspection: !settings.introspection.disabled,
        }))
    }

    /// Whether nothing could be refused but an invalid query.
    pub fn is_open_to(&self, rights: Option<&Rights>) -> bool {
        self.allows_introspection && rights.is_none()
    }

    pub fn check(&self, queries: &[Query], rights: Option<&Rights>, effort: Effort) -> Result<Checked, Fault> {
        if queries.iter().map(|query| query.text.len()).sum::<usize>() > MAX_TEXT_SIZE {
            return Err(over_limit(MAX_TEXT_SIZE, "bytes of queries"));
        }
        let mut expanded_size = 0_usize;
        for query in queries {
            let mut parser = Parser::new().token_limit(MAX_TOKENS).recursion_limit(MAX_NESTING);
            let fault = |invalid: WithErrors<ExecutableDocument>| Fault::Invalid(messages(&invalid.errors));
            let document = parser.parse_executable(&self.schema, &query.text, "query").map_err(fault)?;
            expanded_size = expanded_size.saturating_add(cost::expanded_size(&document));
            if expanded_size > MAX_EXPANDED_SIZE {
                return Err(over_limit(MAX_EXPANDED_SIZE, "fields, with its fragments spread"));
            }
            if effort == Effort::Quick && expanded_size > QUICK_EXPANDED_SIZE {
                return Ok(Checked::NeedsFullEffort);
            }
            let document = document.validate(&self.schema).map_err(fault)?;
            let chosen = document.operations.get(query.operation.as_deref()).map_err(request_fault)?;

            // Every operation is judged, since servers differ on which one they run.
            let mut walk = walk::Walk::new(&self.schema, &document, rights);
            document.operations.iter().try_for_each(|operation| walk.operation(operation))?;
            if !walk.introspects {
                continue;
            }
            if !self.allows_introspection || rights.is_some_and(|rights| rights.disable_introspection) {
                return Err(Fault::Introspection);
            }
            if queries.len() > 1 || !chosen.is_introspection(&document) {
                return Err("an introspection query must stand alone".into());
            }
            return match effort {
                Effort::Quick => Ok(Checked::NeedsFullEffort),
                Effort::Full => self.introspect(&document, chosen, &query.variables).map(Checked::Answer),
            };
        }
        Ok(Checked::Forward)
    }

    fn introspect(
        &self,
        document: &Valid<ExecutableDocument>,
        operation: &Operation,
        variables: &Value,
    ) -> Result<Value, Fault> {
        introspection::check_max_depth(document, operation).map_err(request_fault)?;
        let limit = self.schema_size.introspection_limit();
        if self.schema_size.introspection_cost(document, &operation.selection_set) > limit {
            return Err(over_limit(limit, "values of introspection"));
        }
        let variables = serde_json::from_value(variables.clone()).unwrap_or_default();
        let variables = apollo_compiler::request::coerce_variable_values(&self.schema, operation, &variables)
            .map_err(request_fault)?;
        let answer = introspection::partial_execute(
            &self.schema,
            &self.schema.implementers_map(),
            document,
            operation,
            &variables,
        );
        Ok(json!(answer.map_err(request_fault)?))
    }
}

fn over_limit(limit: usize, unit: &str) -> Fault {
    Fault::Invalid(vec![format!("the request is over the limit of {limit} {unit}")])
}

fn request_fault(error: apollo_compiler::request::RequestError) -> Fault {
    Fault::Invalid(vec![error.message().to_string()])
}

fn messages(errors: &DiagnosticList) -> Vec<String> {
    let describe = |error: apollo_compiler::response::GraphQLError| match error.locations.first() {
        Some(place) => format!("{} (line {}, column {})", error.message, place.line, place.column),
        None => error.message,
    };
    errors.iter().take(MAX_ERRORS).map(|error| describe(error.to_json())).collect()
}
