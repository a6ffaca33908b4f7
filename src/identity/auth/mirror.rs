//! What an MCP server with its own OAuth publishes about it, fetched so that the gateway can publish it as its own.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use url::{Position, Url};

use super::WELL_KNOWN;
use crate::base::outbound::{self, HttpClient, Polled};
use crate::refusal::Refusal;

const LIFETIME: Duration = Duration::from_secs(300);

#[derive(Debug)]
pub struct Mirror {
    resource: Polled<ProtectedResource>,
    server: Polled<AuthorizationServer>,
}

#[derive(Debug)]
pub struct ProtectedResource {
    pub document: Value,
    /// What its authorization server knows it by.
    pub name: String,
    issuer: Url,
}

#[derive(Debug)]
pub struct AuthorizationServer {
    pub document: Value,
    pub authorization_endpoint: Url,
    pub token_endpoint: Url,
}

impl Default for Mirror {
    fn default() -> Self {
        Self {
            resource: Polled::new("an MCP server's resource metadata", LIFETIME),
            server: Polled::new("an MCP server's authorization server", LIFETIME),
        }
    }
}

impl Mirror {
    /// `origin` and `path` are the upstream's. Clients may add `/mcp` to the path.
    pub async fn resource(
        &self,
        origin: &str,
        path: &str,
        client: &HttpClient,
    ) -> Result<Arc<ProtectedResource>, Refusal> {
        let fetch = || {
            let places = [path, &format!("{path}/mcp"), ""].map(|path| format!("{origin}{WELL_KNOWN}{path}"));
            first_of(places.into(), client.clone(), |document| {
                let name = document["resource"].as_str()?.to_owned();
                Some(ProtectedResource { name, issuer: url_in(&document["authorization_servers"][0])?, document })
            })
        };
        self.resource.get(|_| true, fetch).await.ok_or(Refusal::ProviderDown)
    }

    /// Looks where RFC 8414 and OpenID Connect put it, in the order that MCP gives.
    pub async fn server(
        &self,
        resource: &ProtectedResource,
        client: &HttpClient,
    ) -> Result<Arc<AuthorizationServer>, Refusal> {
        let fetch = || {
            let origin = &resource.issuer[..Position::BeforePath];
            let path = resource.issuer.path().trim_end_matches('/');
            let kinds = ["oauth-authorization-server", "openid-configuration"];
            let inserted = kinds.map(|kind| format!("{origin}/.well-known/{kind}{path}"));
            let appended = kinds
                .into_iter()
                .rev()
                .filter(|_| !path.is_empty())
                .map(|kind| format!("{origin}{path}/.well-known/{kind}"));
            first_of(inserted.into_iter().chain(appended).collect(), client.clone(), |document| {
                let authorization_endpoint = url_in(&document["authorization_endpoint"])?;
                Some(AuthorizationServer {
                    authorization_endpoint,
                    token_endpoint: url_in(&document["token_endpoint"])?,
                    document,
                })
            })
        };
        self.server.get(|_| true, fetch).await.ok_or(Refusal::ProviderDown)
    }
}

fn url_in(member: &Value) -> Option<Url> {
    outbound::url(member.as_str()?).ok()
}

async fn first_of<T>(places: Vec<String>, client: HttpClient, read: fn(Value) -> Option<T>) -> Result<T, String> {
    let mut failures = Vec::new();
    for place in places {
        match client.get_json(outbound::url(&place)?).await.map(read) {
            Ok(Some(found)) => return Ok(found),
            Ok(None) => failures.push(format!("{place}: a member that is needed is missing")),
            Err(error) => failures.push(format!("{place}: {error}")),
        }
    }
    Err(failures.join("; "))
}
