//! The messages of the service `coprocess.Dispatcher`. The numbers are what existing plugin servers expect.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use serde::{Deserialize, Serialize};

type Texts = BTreeMap<String, String>;

#[derive(Clone, Message)]
pub struct Object {
    #[prost(int32, tag = "1")]
    pub hook_type: i32,
    #[prost(string, tag = "2")]
    pub hook_name: String,
    #[prost(message, optional, tag = "3")]
    pub request: Option<MiniRequest>,
    #[prost(message, optional, tag = "4")]
    pub session: Option<SessionState>,
    #[prost(btree_map = "string, string", tag = "5")]
    pub metadata: Texts,
    #[prost(btree_map = "string, string", tag = "6")]
    pub spec: Texts,
    #[prost(message, optional, tag = "7")]
    pub response: Option<ResponseObject>,
}

#[derive(Clone, Message)]
pub struct MiniRequest {
    #[prost(btree_map = "string, string", tag = "1")]
    pub headers: Texts,
    #[prost(btree_map = "string, string", tag = "2")]
    pub set_headers: Texts,
    #[prost(string, repeated, tag = "3")]
    pub delete_headers: Vec<String>,
    #[prost(string, tag = "4")]
    pub body: String,
    #[prost(string, tag = "5")]
    pub url: String,
    #[prost(btree_map = "string, string", tag = "6")]
    pub params: Texts,
    #[prost(btree_map = "string, string", tag = "7")]
    pub add_params: Texts,
    #[prost(string, repeated, tag = "9")]
    pub delete_params: Vec<String>,
    #[prost(message, optional, tag = "10")]
    pub return_overrides: Option<ReturnOverrides>,
    #[prost(string, tag = "11")]
    pub method: String,
    #[prost(string, tag = "12")]
    pub request_uri: String,
    #[prost(string, tag = "13")]
    pub scheme: String,
    #[prost(bytes = "bytes", tag = "14")]
    pub raw_body: Bytes,
}

#[derive(Clone, Message)]
pub struct ReturnOverrides {
    #[prost(int32, tag = "1")]
    pub response_code: i32,
    #[prost(string, tag = "2")]
    pub response_error: String,
    #[prost(btree_map = "string, string", tag = "3")]
    pub headers: Texts,
    #[prost(bool, tag = "4")]
    pub override_error: bool,
    #[prost(string, tag = "5")]
    pub response_body: String,
}

#[derive(Clone, Message)]
pub struct ResponseObject {
    #[prost(int32, tag = "1")]
    pub status_code: i32,
    #[prost(bytes = "bytes", tag = "2")]
    pub raw_body: Bytes,
    #[prost(string, tag = "3")]
    pub body: String,
    #[prost(btree_map = "string, string", tag = "4")]
    pub headers: Texts,
    #[prost(message, repeated, tag = "5")]
    pub multivalue_headers: Vec<Header>,
}

#[derive(Clone, Message)]
pub struct Header {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, repeated, tag = "2")]
    pub values: Vec<String>,
}

#[derive(Clone, Message)]
pub struct Event {
    #[prost(string, tag = "1")]
    pub payload: String,
}

/// Declares a part of a session, which is also read from and written as a session's JSON.
macro_rules! session_part {
    ($name:ident { $($tag:literal $(#[$meta:meta])* $field:ident: $type:ty = ($($wire:tt)*),)* }) => {
        #[derive(Clone, PartialEq, Message, Deserialize, Serialize)]
        #[serde(default)]
        pub struct $name {
            $($(#[$meta])* #[prost($($wire)*, tag = $tag)] pub $field: $type,)*
        }
    };
}

session_part!(SessionState {
    "1" last_check: i64 = (int64),
    "2" allowance: f64 = (double),
    "3" rate: f64 = (double),
    "4" per: f64 = (double),
    "5" expires: i64 = (int64),
    "6" quota_max: i64 = (int64),
    "7" quota_renews: i64 = (int64),
    "8" quota_remaining: i64 = (int64),
    "9" quota_renewal_rate: i64 = (int64),
    "10" access_rights: BTreeMap<String, AccessDefinition> = (btree_map = "string, message"),
    "11" org_id: String = (string),
    "12" oauth_client_id: String = (string),
    "13" oauth_keys: Texts = (btree_map = "string, string"),
    "15" jwt_data: Option<JwtData> = (message, optional),
    "16" hmac_enabled: bool = (bool),
    "17" hmac_string: String = (string),
    "18" is_inactive: bool = (bool),
    "19" apply_policy_id: String = (string),
    "20" data_expires: i64 = (int64),
    "21" monitor: Option<Monitor> = (message, optional),
    "22" enable_detailed_recording: bool = (bool),
    "23" #[serde(rename = "meta_data")] metadata: Texts = (btree_map = "string, string"),
    "24" tags: Vec<String> = (string, repeated),
    "25" alias: String = (string),
    "26" last_updated: String = (string),
    "27" id_extractor_deadline: i64 = (int64),
    "28" session_lifetime: i64 = (int64),
    "29" apply_policies: Vec<String> = (string, repeated),
    "30" certificate: String = (string),
    "31" max_query_depth: i64 = (int64),
    "32" key_id: String = (string),
    "33" post_expiry_action: String = (string),
    "34" post_expiry_grace_period: i64 = (int64),
});

session_part!(AccessDefinition {
    "1" api_name: String = (string),
    "2" api_id: String = (string),
    "3" versions: Vec<String> = (string, repeated),
    "4" allowed_urls: Vec<AccessSpec> = (message, repeated),
});

session_part!(AccessSpec {
    "1" url: String = (string),
    "2" methods: Vec<String> = (string, repeated),
});

session_part!(JwtData {
    "1" secret: String = (string),
});

session_part!(Monitor {
    "1" trigger_limits: Vec<f64> = (double, repeated),
});
