//! What an MCP server with its own OAuth publishes about it, fetched so that the gateway can publish it as its own.
//!
//! The client sees only the gateway's names, so the checks that RFC 9728 and RFC 8414 ask of a client are made here.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{Method, header};
use serde_json::{Value, json};
use url::{Position, Url};

use super::WELL_KNOWN;
use crate::base::outbound::{self, HttpClient, Polled};
use crate::protocol::http::headers;
use crate::refusal::Refusal;
use crate::telemetry::logs;

const LIFETIME: Duration = Duration::from_secs(300);

#[derive(Debug)]
pub struct Mirror {
    /// What the upstream may call itself, if that is not its URL.
    public_name: String,
    resource: Polled<ProtectedResource>,
    server: Polled<AuthorizationServer>,
    unverified: OnceLock<HttpClient>,
}

/// The MCP server, and how to reach it and its provider.
#[derive(Clone)]
pub struct Mirrored {
    pub origin: String,
    /// Without a slash at its end. Clients may add `/mcp`.
    pub path: String,
    own_client: HttpClient,
    provider_client: HttpClient,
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

impl Mirror {
    pub fn new(public_name: &str) -> Self {
        Self {
            public_name: public_name.to_owned(),
            resource: Polled::new("an MCP server's resource metadata", LIFETIME),
            server: Polled::new("an MCP server's authorization server", LIFETIME),
            unverified: OnceLock::new(),
        }
    }

    pub fn of(&self, origin: String, path: &str, verifies: bool, client: &HttpClient) -> Mirrored {
        let own_client = if verifies { client } else { self.unverified.get_or_init(|| client.without_verification()) };
        Mirrored { origin, path: path.to_owned(), own_client: own_client.clone(), provider_client: client.clone() }
    }

    pub async fn resource(&self, upstream: &Mirrored) -> Result<Arc<ProtectedResource>, Refusal> {
        let fetch = || upstream.clone().resource(self.public_name.clone());
        self.resource.get(|_| true, fetch).await.ok_or(Refusal::ProviderDown)
    }

    pub async fn server(
        &self,
        resource: &ProtectedResource,
        upstream: &Mirrored,
    ) -> Result<Arc<AuthorizationServer>, Refusal> {
        let fetch = || upstream.clone().server(resource.issuer.clone());
        self.server.get(|_| true, fetch).await.ok_or(Refusal::ProviderDown)
    }
}

impl Mirrored {
    /// The API's own TLS setting holds for the upstream, and for nobody whom it names.
    pub fn client_for(&self, url: &Url) -> &HttpClient {
        if self.is_own(url) { &self.own_client } else { &self.provider_client }
    }

    fn is_own(&self, url: &Url) -> bool {
        url[..Position::BeforePath] == self.origin
    }

    async fn resource(self, public_name: String) -> Result<ProtectedResource, String> {
        let document = self.resource_document().await?;
        let name = document["resource"].as_str().ok_or("it names no resource")?.to_owned();
        let covers = |url: Url| {
            self.is_own(&url)
                && format!("{}/mcp/", self.path).starts_with(&format!("{}/", url.path().trim_end_matches('/')))
        };
        // Otherwise it could collect its users' tokens for another service.
        if !Url::parse(&name).is_ok_and(covers) && (name != public_name || name.is_empty()) {
            return Err(format!(
                "it calls itself {name:?}, which is not its URL; if that is right, give it as the metadata's `resource`"
            ));
        }
        Ok(ProtectedResource { name, issuer: url_in(&document["authorization_servers"][0])?, document })
    }

    async fn resource_document(&self) -> Result<Value, String> {
        let Self { origin, path, .. } = self;
        let usual = [path, &format!("{path}/mcp"), ""].map(|path| format!("{origin}{WELL_KNOWN}{path}"));
        let failures = match self.first_with("resource", usual).await {
            Ok(document) => return Ok(document),
            Err(failures) => failures,
        };
        for endpoint in [format!("{origin}{path}"), format!("{origin}{path}/mcp")] {
            if let Some(place) = self.place_in_challenge(&endpoint).await {
                return self.first_with("resource", [place]).await;
            }
        }
        // In revision 2025-03-26, a server is its own authorization server and has no such document.
        let own_server = self.first_with("issuer", [format!("{origin}/.well-known/oauth-authorization-server")]).await;
        own_server
            .map(|_| json!({ "resource": format!("{origin}{path}"), "authorization_servers": [origin] }))
            .map_err(|_| failures)
    }

    async fn place_in_challenge(&self, endpoint: &str) -> Option<String> {
        let ping = self.own_client.request(Method::POST, outbound::url(endpoint).ok()?).await.ok()?;
        let ping =
            ping.header(header::CONTENT_TYPE, "application/json").body(r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#);
        let answer = ping.send().await.ok()?;
        let challenges: String = answer.headers().get_all(header::WWW_AUTHENTICATE).iter().map(headers::text).collect();
        let (_, rest) = challenges.split_once("resource_metadata=\"")?;
        let place = outbound::url(rest.split('"').next()?).ok()?;
        self.is_own(&place).then(|| place.into())
    }

    /// Looks where RFC 8414 and OpenID Connect put it, in the order that MCP gives.
    async fn server(self, issuer: Url) -> Result<AuthorizationServer, String> {
        let origin = &issuer[..Position::BeforePath];
        let path = issuer.path().trim_end_matches('/');
        let mut places = ["oauth-authorization-server", "openid-configuration"]
            .map(|kind| format!("{origin}/.well-known/{kind}{path}"))
            .to_vec();
        if !path.is_empty() {
            places.extend(
                ["openid-configuration", "oauth-authorization-server"]
                    .map(|kind| format!("{origin}{path}/.well-known/{kind}")),
            );
        }
        let document = self.first_with("issuer", places).await?;
        if url_in(&document["issuer"])?.as_str().trim_end_matches('/') != issuer.as_str().trim_end_matches('/') {
            return Err(format!("the metadata of {issuer} names another issuer"));
        }
        if document["authorization_response_iss_parameter_supported"] == true {
            logs::warn_once(format_args!(
                "{issuer} names itself in its redirects, so clients that check `iss` cannot log in through a mirror"
            ));
        }
        let authorization_endpoint = url_in(&document["authorization_endpoint"])?;
        Ok(AuthorizationServer {
            authorization_endpoint,
            token_endpoint: url_in(&document["token_endpoint"])?,
            document,
        })
    }

    /// The first document that has `member`.
    async fn first_with(&self, member: &str, places: impl IntoIterator<Item = String>) -> Result<Value, String> {
        let mut failures = Vec::new();
        for place in places {
            let url = outbound::url(&place)?;
            match self.client_for(&url).get_json(url).await {
                Ok(document) if document[member].is_string() => return Ok(document),
                Ok(_) => failures.push(format!("{place}: it lacks `{member}`")),
                Err(error) => failures.push(format!("{place}: {error}")),
            }
        }
        Err(failures.join("; "))
    }
}

fn url_in(member: &Value) -> Result<Url, String> {
    outbound::url(member.as_str().unwrap_or_default())
        .map_err(|_| format!("its metadata has {member} in the place of a URL"))
}
