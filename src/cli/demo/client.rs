//! What a real MCP client finds through the gateway with one key.

use std::error::Error;
use std::time::Duration;

use rmcp::ServiceExt;
use rmcp::model::{CallToolRequestParams, GetPromptRequestParams, ReadResourceRequestParams};
use rmcp::service::{Peer, RoleClient, ServiceError};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use serde_json::{Value, json};

use crate::protocol::mcp::Kind;

const TIMEOUT: Duration = Duration::from_secs(30);

/// Which primitives the client really uses. Another server's tools may have effects, so only those that the
/// gateway will refuse are tried.
#[derive(Clone, Copy, PartialEq)]
pub enum Calls {
    All,
    OnlyHidden,
}

pub struct View(Vec<Finding>);

struct Finding {
    kind: Kind,
    name: String,
    outcome: &'static str,
}

pub fn greeting() -> Value {
    json!({ "protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": { "name": "curl", "version": "1" } })
}

impl View {
    /// With `everything`, also tries what that view has and this one lacks.
    pub async fn through(
        http: reqwest::Client,
        endpoint: &str,
        key: &str,
        everything: Option<&Self>,
        calls: Calls,
    ) -> Result<Self, Box<dyn Error>> {
        let settings = StreamableHttpClientTransportConfig::with_uri(endpoint).auth_header(key);
        let look = async {
            let client = ().serve(StreamableHttpClientTransport::with_client(http, settings)).await?;
            let listed = list(&client).await?;
            let mut findings = Vec::new();
            for &Finding { kind, ref name, .. } in everything.map_or(&listed, |view| &view.0) {
                let is_listed = listed.iter().any(|finding| (finding.kind, &finding.name) == (kind, name));
                let works = if is_listed && calls == Calls::OnlyHidden {
                    None
                } else {
                    Some(try_out(&client, kind, name).await.is_ok())
                };
                let outcome = match (is_listed, works) {
                    (true, None) => "listed, permitted",
                    (true, Some(true)) => "listed, works",
                    (true, Some(false)) => "listed, fails",
                    (false, Some(true)) => "hidden, works",
                    (false, _) => "hidden, refused",
                };
                findings.push(Finding { kind, name: name.clone(), outcome });
            }
            let _ = client.cancel().await;
            Ok(Self(findings))
        };
        tokio::time::timeout(TIMEOUT, look).await?
    }

    pub fn beside(&self, other: &Self, [left, right]: [&str; 2]) -> String {
        let name = |finding: &Finding| crate::cli::output::visible(&finding.name);
        let width = self.0.iter().map(|finding| name(finding).chars().count()).max().unwrap_or(0);
        let row = |kind: &str, name: &str, left: &str, right: &str| {
            format!("  {kind:8}  {name:width$}  {left:17}  {right}\n")
        };
        let rows = self
            .0
            .iter()
            .zip(&other.0)
            .map(|(own, other)| row(own.kind.noun(), &name(own), own.outcome, other.outcome));
        [row("", "", left, right)].into_iter().chain(rows).collect()
    }
}

async fn list(client: &Peer<RoleClient>) -> Result<Vec<Finding>, ServiceError> {
    let offers = client.peer_info().map(|info| info.capabilities.clone()).unwrap_or_default();
    let found = |kind, name: &str| Finding { kind, name: name.to_owned(), outcome: "" };
    let mut findings = Vec::new();
    if offers.tools.is_some() {
        findings.extend(client.list_all_tools().await?.iter().map(|tool| found(Kind::Tool, &tool.name)));
    }
    if offers.prompts.is_some() {
        findings.extend(client.list_all_prompts().await?.iter().map(|prompt| found(Kind::Prompt, &prompt.name)));
    }
    if offers.resources.is_some() {
        findings.extend(client.list_all_resources().await?.iter().map(|resource| found(Kind::Resource, &resource.uri)));
    }
    Ok(findings)
}

async fn try_out(client: &Peer<RoleClient>, kind: Kind, name: &str) -> Result<(), ServiceError> {
    match kind {
        Kind::Prompt => client.get_prompt(GetPromptRequestParams::new(name)).await.map(drop),
        Kind::Resource => client.read_resource(ReadResourceRequestParams::new(name)).await.map(drop),
        Kind::Tool | Kind::Method => client.call_tool(CallToolRequestParams::new(name.to_owned())).await.map(drop),
    }
}
