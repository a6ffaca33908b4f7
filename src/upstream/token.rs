//! An upstream's OAuth token: fetched once for all who wait, and renewed before it expires.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use http::{HeaderValue, Method, StatusCode, header};
use serde_json::Value;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::JoinHandle;
use url::Url;

use super::credential::basic;
use crate::base::outbound::{self, HttpClient};
use crate::base::{clock, document};
use crate::config::Secret;

/// For a token whose answer does not say.
const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
/// The least time from a failed fetch to the next, and the least age of a token that an upstream's 401 ends.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct TokenRequest {
    pub url: Url,
    pub client_id: String,
    pub client_secret: Secret,
    pub form: Vec<(&'static str, Secret)>,
}

#[derive(Debug)]
pub struct TokenSource {
    request: TokenRequest,
    token: ArcSwapOption<Token>,
    /// Held during a fetch. It keeps the time of the last one, if that failed.
    fetching: Arc<Mutex<Option<Instant>>>,
    /// Why the last fetch that failed did.
    pub failure: parking_lot::Mutex<String>,
}

#[derive(Debug)]
struct Token {
    bearer: HeaderValue,
    asked: Instant,
    lifetime: Duration,
}

/// Where the client's secret goes. Every server must take the header, and some take only the form.
#[derive(Clone, Copy, PartialEq)]
enum SecretIn {
    Header,
    Form,
}

impl TokenSource {
    pub fn new(request: TokenRequest) -> Arc<Self> {
        Arc::new(Self { request, token: ArcSwapOption::empty(), fetching: Arc::default(), failure: Default::default() })
    }

    /// `None` when the provider gives no token.
    pub async fn get(self: &Arc<Self>, client: &HttpClient) -> Option<HeaderValue> {
        if let Some(token) = self.usable() {
            if token.asked.elapsed() >= token.lifetime * 3 / 4
                && let Ok(turn) = self.fetching.clone().try_lock_owned()
            {
                self.renew(turn, client);
            }
            return Some(token.bearer.clone());
        }
        let turn = self.fetching.clone().lock_owned().await;
        if self.usable().is_none() {
            self.renew(turn, client)?.await.ok()?;
        }
        self.usable().map(|token| token.bearer.clone())
    }

    /// The provider may have revoked the token.
    pub fn distrust(&self) {
        self.token.rcu(|token| token.clone().filter(|token| token.asked.elapsed() < PAUSE));
    }

    /// The last twentieth of its life is left for the way to the upstream.
    fn usable(&self) -> Option<Arc<Token>> {
        self.token.load_full().filter(|token| token.asked.elapsed() < token.lifetime * 19 / 20)
    }

    /// In a task of its own, so that it goes on when its caller leaves. `None` just after a failure.
    fn renew(
        self: &Arc<Self>,
        mut turn: OwnedMutexGuard<Option<Instant>>,
        client: &HttpClient,
    ) -> Option<JoinHandle<()>> {
        if turn.is_some_and(|failed| failed.elapsed() < PAUSE) {
            return None;
        }
        let source = self.clone();
        let client = client.clone();
        Some(tokio::spawn(async move {
            let fetched = source.request.fetch(&client).await;
            *turn = fetched.is_err().then(Instant::now);
            match fetched {
                Ok(token) => source.token.store(Some(Arc::new(token))),
                Err(error) => {
                    tracing::warn!(
                        provider = source.request.url.authority().rsplit('@').next(),
                        error,
                        "cannot get a token for an upstream"
                    );
                    *source.failure.lock() = error;
                }
            }
        }))
    }
}

impl TokenRequest {
    async fn fetch(&self, client: &HttpClient) -> Result<Token, String> {
        let asked = Instant::now();
        let first = if self.client_secret.is_empty() { SecretIn::Form } else { SecretIn::Header };
        let (mut status, mut answer) = self.send(first, client).await?;
        if first == SecretIn::Header && status.is_client_error() {
            (status, answer) = self.send(SecretIn::Form, client).await?;
        }
        let Some(token) = answer["access_token"].as_str().filter(|token| status.is_success() && !token.is_empty())
        else {
            // The code alone, since a description may quote what was sent.
            let code = answer["error"].as_str().unwrap_or("no access_token");
            return Err(format!("it answered {status} with {:?}", &code[..code.floor_char_boundary(64)]));
        };
        let mut bearer =
            HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| "its token does not fit in a header")?;
        bearer.set_sensitive(true);
        // Some providers send the number as a string.
        let seconds = document::as_text(&answer["expires_in"]).parse::<f64>().ok().filter(|seconds| *seconds > 0.0);
        Ok(Token { bearer, asked, lifetime: seconds.map_or(USUAL_LIFETIME, clock::seconds) })
    }

    async fn send(&self, secret_in: SecretIn, client: &HttpClient) -> Result<(StatusCode, Value), String> {
        let mut request = client.request(Method::POST, self.url.clone()).await?;
        if secret_in == SecretIn::Header {
            let [id, secret] = [&self.client_id, self.client_secret.expose()]
                .map(|part| form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>());
            request = request.header(header::AUTHORIZATION, basic(&id, &secret));
        }
        let request = request
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(header::ACCEPT, "application/json");
        let response = request.body(self.body(secret_in)).send().await.map_err(outbound::describe)?;
        let status = response.status();
        Ok((status, document::from_json(outbound::read_body(response).await?).unwrap_or_default()))
    }

    fn body(&self, secret_in: SecretIn) -> String {
        let client = [("client_id", self.client_id.as_str()), ("client_secret", self.client_secret.expose())];
        let client = client.into_iter().filter(|(_, value)| secret_in == SecretIn::Form && !value.is_empty());
        let grant = self.form.iter().map(|(name, value)| (*name, value.expose()));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(grant.chain(client)).finish()
    }
}
