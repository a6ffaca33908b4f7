//! What a request itself must be like: its size, and the schemas that it must meet.

use http::StatusCode;

use super::paths::{OperationRow, SchemaRow, VersionSettings};
use super::version::CompileContext;
use crate::base::document::{self, AtField, Invalid};
use crate::base::offload;
use crate::base::schema::Schema;
use crate::protocol::http::body;
use crate::refusal::Refusal;
use crate::traffic::openapi::Operation;
use crate::traffic::{Endpoints, InboundRequest, MatchOptions, mock};

/// Parsing more than this would hold up the thread's other requests.
const INLINE_SIZE: usize = 64 << 10;
/// A larger body hears only of its first fault.
const THOROUGH_SIZE: usize = 16 << 10;

#[derive(Debug)]
pub struct RequestChecks {
    size: Option<u64>,
    sizes: Endpoints<Option<u64>>,
    schemas: Endpoints<(Schema, StatusCode)>,
    operations: Endpoints<Option<(Operation, StatusCode)>>,
}

impl RequestChecks {
    pub(super) fn compile(
        settings: &VersionSettings,
        matching: MatchOptions,
        context: CompileContext<'_>,
    ) -> Result<Option<Self>, Invalid> {
        let paths = &settings.extended_paths;
        let size = |limit| u64::try_from(limit).ok().filter(|limit| *limit > 0);
        let status = |code| mock::status(code, StatusCode::UNPROCESSABLE_ENTITY).at("error_response_code");
        let schema = |row: &SchemaRow| {
            let encoded = || document::parse(context.includes.source("blob", &row.schema_b64)?.as_bytes());
            let schema = if row.schema.is_null() { &encoded().at("schema_b64")? } else { &row.schema };
            Ok((Schema::compile(schema).at("schema")?, status(row.error_response_code)?))
        };
        let operation = |row: &OperationRow| {
            let document = context.oas_only.document.as_ref().ok_or("expected this in an OAS definition only");
            row.enabled
                .then(|| Ok((Operation::compile(document?, &row.path, &row.method)?, status(row.error_response_code)?)))
                .transpose()
        };
        let checks = Self {
            size: size(settings.global_size_limit).filter(|_| !settings.global_size_limit_disabled),
            sizes: matching
                .compile(&paths.size_limits, |row| Ok(size(row.size_limit)))
                .at("extended_paths.size_limits")?,
            schemas: matching.compile(&paths.validate_json, schema).at("extended_paths.validate_json")?,
            operations: matching.compile(&paths.validate_request, operation).at("extended_paths.validate_request")?,
        };
        let is_empty = checks.size.is_none()
            && checks.sizes.is_empty()
            && checks.schemas.is_empty()
            && checks.operations.is_empty();
        Ok((!is_empty).then_some(checks))
    }

    /// A body that does not declare its length is read, to find it out.
    pub async fn check_size(&self, request: &mut InboundRequest<'_>) -> Result<(), Refusal> {
        let Some(limit) = self.size.into_iter().chain(self.sizes.find(&request.endpoint()).copied().flatten()).min()
        else {
            return Ok(());
        };
        let length = match body::declared_length(request.headers()).filter(|_| request.body_read().is_none()) {
            Some(length) => length,
            None => match request.body_within(limit).await {
                Err(Refusal::BodyTooLarge { .. }) => u64::MAX,
                read => read?.len() as u64,
            },
        };
        if length > limit { Err(Refusal::OverSizeLimit) } else { Ok(()) }
    }

    pub async fn validate(&self, request: &mut InboundRequest<'_>) -> Result<(), Refusal> {
        let schema = self.schemas.find(&request.endpoint());
        let operation = self.operations.find(&request.endpoint());
        if let Some((schema, status)) = schema {
            check_body(schema, request, *status).await?;
        }
        if let Some(Some((operation, status))) = operation {
            let invalid = |objection| Refusal::Invalid(*status, objection);
            let has_body = request.has_body();
            operation.check_parameters(request).map_err(invalid)?;
            if let Some(schema) = operation.body_schema(&request.media_type(), has_body).map_err(invalid)? {
                check_body(schema, request, *status).await?;
            }
        }
        Ok(())
    }
}

async fn check_body(schema: &Schema, request: &mut InboundRequest<'_>, status: StatusCode) -> Result<(), Refusal> {
    let body = request.plain_body().await?;
    let schema = schema.clone();
    let is_small = body.len() <= INLINE_SIZE;
    let check = move || {
        let document = document::parse_strictly(&body)
            .map_err(|error| Refusal::bad_request(format!("JSON parsing error: {error}")))?;
        let checked =
            if body.len() <= THOROUGH_SIZE { schema.check_thoroughly(&document) } else { schema.check(&document) };
        checked.map_err(|objection| Refusal::Invalid(status, objection))
    };
    offload::run(request.api_id, is_small, check).await?
}
