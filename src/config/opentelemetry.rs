//! Where spans go: by Tyk's `opentelemetry` section, or else by the standard `OTEL_*` variables.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use http::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::Seconds;
use super::placeholders::Environment;
use crate::base::document::{self, AtField, Invalid};
use crate::base::outbound::{self, ClientSettings};

const SERVICE_NAME: &str = "service.name";

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct OpenTelemetry {
    enabled: bool,
    exporter: String,
    endpoint: String,
    headers: Value,
    connection_timeout: Seconds<10>,
    resource_name: String,
    sampling: Sampling,
    tls: Tls,
    /// Tyk's newer place for the same settings.
    traces: Option<Box<OpenTelemetry>>,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
struct Sampling {
    #[serde(rename = "type")]
    kind: String,
    rate: f64,
    parent_based: bool,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
struct Tls {
    enable: bool,
    insecure_skip_verify: bool,
    ca_file: PathBuf,
    cert_file: PathBuf,
    key_file: PathBuf,
}

#[derive(Debug, Clone)]
pub struct TraceExport {
    pub url: Url,
    pub is_grpc: bool,
    pub headers: HeaderMap,
    pub timeout: Duration,
    pub client: ClientSettings,
    pub resource: BTreeMap<String, String>,
    /// The share of traces that are recorded, from 0 to 1.
    pub ratio: f64,
    /// A caller's own decision on that stands.
    pub follows_parent: bool,
}

impl OpenTelemetry {
    pub fn export(&self, environment: &Environment) -> Result<Option<TraceExport>, Invalid> {
        match self.traces.as_deref().into_iter().chain([self]).find(|section| section.enabled) {
            Some(section) => section.compile().at("opentelemetry").map(Some),
            None => from_variables(environment),
        }
    }

    fn compile(&self) -> Result<TraceExport, Invalid> {
        let is_grpc = match self.exporter.as_str() {
            "" | "grpc" => true,
            "http" => false,
            _ => return Err(Invalid::new("exporter", "expected grpc or http")),
        };
        let mut url = collector_url(&self.endpoint, is_grpc, self.tls.enable).at("endpoint")?;
        if !is_grpc && url.path() == "/" {
            url.set_path("/v1/traces");
        }
        let ratio = match self.sampling.kind.to_ascii_lowercase().as_str() {
            "" | "alwayson" => 1.0,
            "alwaysoff" => 0.0,
            "traceidratiobased" if self.sampling.rate > 0.0 => self.sampling.rate,
            "traceidratiobased" => 0.5,
            _ => return Err(Invalid::new("sampling.type", "expected AlwaysOn, AlwaysOff or TraceIDRatioBased")),
        };
        let name = if self.resource_name.is_empty() { "sluice" } else { &self.resource_name };
        let headers = if document::is_switched_on(&self.headers) {
            document::read(&self.headers).at("headers")?
        } else {
            BTreeMap::new()
        };
        Ok(TraceExport {
            url,
            is_grpc,
            headers: secret_headers(&headers).at("headers")?,
            timeout: self.connection_timeout.get(),
            client: self.tls.client(),
            resource: [(SERVICE_NAME.to_owned(), name.to_owned())].into(),
            ratio,
            follows_parent: self.sampling.parent_based,
        })
    }
}

impl Tls {
    fn client(&self) -> ClientSettings {
        let identity =
            (!document::is_default(&self.cert_file)).then(|| (self.cert_file.clone(), self.key_file.clone()));
        ClientSettings {
            ca_file: self.ca_file.clone(),
            skips_verification: self.insecure_skip_verify,
            identity,
            ..ClientSettings::default()
        }
    }
}

fn from_variables(environment: &Environment) -> Result<Option<TraceExport>, Invalid> {
    let variable = |name: &str| {
        environment.get(&format!("OTEL_{name}")).map(|value| value.trim()).filter(|value| !value.is_empty())
    };
    let otlp =
        |name: &str| variable(&format!("EXPORTER_OTLP_TRACES_{name}")).or(variable(&format!("EXPORTER_OTLP_{name}")));
    let is_true = |value: Option<&str>| value.is_some_and(|value| value.eq_ignore_ascii_case("true"));
    match (variable("TRACES_EXPORTER"), otlp("ENDPOINT")) {
        _ if is_true(variable("SDK_DISABLED")) => return Ok(None),
        (Some("none"), _) | (None, None) => return Ok(None),
        (Some("otlp") | None, _) => {}
        (Some(_), _) => return Err(Invalid::new("OTEL_TRACES_EXPORTER", "expected otlp or none")),
    }
    let is_grpc = match otlp("PROTOCOL") {
        None | Some("http/protobuf") => false,
        Some("grpc") => true,
        Some(_) => return Err(Invalid::new("OTEL_EXPORTER_OTLP_PROTOCOL", "expected grpc or http/protobuf")),
    };
    let is_tls = otlp("ENDPOINT").is_some() && !is_true(otlp("INSECURE"));
    let mut url =
        collector_url(otlp("ENDPOINT").unwrap_or_default(), is_grpc, is_tls).at("OTEL_EXPORTER_OTLP_ENDPOINT")?;
    if !is_grpc && variable("EXPORTER_OTLP_TRACES_ENDPOINT").is_none() {
        url.set_path(&format!("{}/v1/traces", url.path().trim_end_matches('/')));
    }

    let sampler = variable("TRACES_SAMPLER").unwrap_or("parentbased_always_on");
    let ratio = match sampler.trim_start_matches("parentbased_") {
        "always_on" => 1.0,
        "always_off" => 0.0,
        "traceidratio" => variable("TRACES_SAMPLER_ARG")
            .unwrap_or("1")
            .parse()
            .map_err(|_| Invalid::new("OTEL_TRACES_SAMPLER_ARG", "expected a number from 0 to 1"))?,
        _ => {
            return Err(Invalid::new(
                "OTEL_TRACES_SAMPLER",
                "expected always_on, always_off or traceidratio, with or without parentbased_",
            ));
        }
    };
    let milliseconds = otlp("TIMEOUT")
        .unwrap_or("10000")
        .parse()
        .map_err(|_| Invalid::new("OTEL_EXPORTER_OTLP_TIMEOUT", "expected milliseconds"))?;
    let mut resource = pairs(variable("RESOURCE_ATTRIBUTES"));
    resource.extend(variable("SERVICE_NAME").map(|name| (SERVICE_NAME.to_owned(), name.to_owned())));
    resource.entry(SERVICE_NAME.to_owned()).or_insert("sluice".to_owned());
    let [ca_file, cert_file, key_file] =
        ["CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY"].map(|name| otlp(name).unwrap_or_default().into());
    Ok(Some(TraceExport {
        url,
        is_grpc,
        headers: secret_headers(&pairs(otlp("HEADERS"))).at("OTEL_EXPORTER_OTLP_HEADERS")?,
        timeout: Duration::from_millis(milliseconds),
        client: Tls { ca_file, cert_file, key_file, ..Tls::default() }.client(),
        resource,
        ratio,
        follows_parent: sampler.starts_with("parentbased_"),
    }))
}

fn collector_url(endpoint: &str, is_grpc: bool, is_tls: bool) -> Result<Url, &'static str> {
    let usual = if is_grpc { "localhost:4317" } else { "localhost:4318" };
    let endpoint = if endpoint.is_empty() { usual } else { endpoint };
    if endpoint.contains("://") {
        outbound::url(endpoint)
    } else {
        outbound::url(&format!("{}://{endpoint}", if is_tls { "https" } else { "http" }))
    }
}

/// `a=1,b=2`, with each value percent-encoded.
fn pairs(text: Option<&str>) -> BTreeMap<String, String> {
    let decoded = |text: &str| percent_encoding::percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
    text.unwrap_or_default()
        .split(',')
        .filter_map(|pair| pair.split_once('='))
        .map(|(name, value)| (decoded(name), decoded(value)))
        .collect()
}

fn secret_headers(given: &BTreeMap<String, String>) -> Result<HeaderMap, Invalid> {
    let mut headers = outbound::headers(given)?;
    for value in headers.values_mut() {
        value.set_sensitive(true);
    }
    Ok(headers)
}
