//! One version's settings in a classic definition, most of which are lists of endpoints.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use crate::traffic::cache::CacheRow;
use crate::traffic::endpoint_row;
use crate::traffic::header_changes::HeaderRow;
use crate::traffic::hooks::VirtualRow;
use crate::traffic::lists::ListRow;
use crate::traffic::mock::MockRow;
use crate::traffic::rewrite::RewriteRow;
use crate::traffic::transform::{JqRow, TemplateRow};
use crate::upstream::BreakerRow;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct VersionSettings {
    pub expires: String,
    pub override_target: String,
    pub use_extended_paths: bool,
    pub ignore_endpoint_case: bool,
    pub paths: PlainPaths,
    pub extended_paths: ExtendedPaths,
    pub global_headers: BTreeMap<String, String>,
    pub global_headers_remove: Vec<String>,
    pub global_headers_disabled: bool,
    pub global_response_headers: BTreeMap<String, String>,
    pub global_response_headers_remove: Vec<String>,
    pub global_response_headers_disabled: bool,
    pub global_size_limit: i64,
    pub global_size_limit_disabled: bool,
    pub global_enforce_timeout: String,
    pub global_enforce_timeout_disabled: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct PlainPaths {
    pub ignored: Vec<String>,
    pub black_list: Vec<String>,
    pub white_list: Vec<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ExtendedPaths {
    pub ignored: Vec<ListRow>,
    pub black_list: Vec<ListRow>,
    pub white_list: Vec<ListRow>,
    pub internal: Vec<ListRow>,
    pub mock_response: Vec<MockRow>,
    pub rate_limit: Vec<RateRow>,
    pub size_limits: Vec<SizeRow>,
    pub validate_json: Vec<SchemaRow>,
    pub validate_request: Vec<OperationRow>,
    pub cache: Vec<String>,
    pub advance_cache_config: Vec<CacheRow>,
    pub transform: Vec<TemplateRow>,
    pub transform_response: Vec<TemplateRow>,
    pub transform_jq: Vec<JqRow>,
    pub transform_jq_response: Vec<JqRow>,
    pub transform_headers: Vec<HeaderRow>,
    pub transform_response_headers: Vec<HeaderRow>,
    pub url_rewrites: Vec<RewriteRow>,
    pub method_transforms: Vec<MethodRow>,
    #[serde(rename = "virtual")]
    pub virtual_endpoints: Vec<VirtualRow>,
    pub hard_timeouts: Vec<TimeoutRow>,
    pub circuit_breakers: Vec<BreakerRow>,
    pub track_endpoints: Vec<PlainRow>,
    pub do_not_track_endpoints: Vec<PlainRow>,
}

endpoint_row!(PlainRow {});
endpoint_row!(RateRow { pub rate: f64, pub per: f64 });
endpoint_row!(SizeRow { pub size_limit: i64 });
endpoint_row!(SchemaRow { pub schema: Value, pub schema_b64: String, pub error_response_code: u16 });
endpoint_row!(OperationRow { pub enabled: bool, pub error_response_code: u16 });
endpoint_row!(MethodRow { pub to_method: String });
endpoint_row!(TimeoutRow { pub timeout: f64, pub duration: String });
