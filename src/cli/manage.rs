//! A client of the management API, for the commands that talk to a running gateway.

use http::Method;
use serde_json::Value;

use crate::base::document;
use crate::base::outbound::{self, HttpClient};
use crate::config::Secret;

pub struct Manager {
    pub url: String,
    pub secret: Secret,
    pub http: HttpClient,
    /// For `control_api_hostname`.
    pub host: String,
}

impl Manager {
    pub async fn send(&self, method: Method, path: &str, body: Value) -> Result<Value, String> {
        let mut request = self.http.request(method, outbound::url(&format!("{}{path}", self.url))?).await?;
        if !self.host.is_empty() {
            request = request.header("Host", &self.host);
        }
        let response = request.header("X-Tyk-Authorization", self.secret.expose()).body(body.to_string()).send().await;
        let response =
            response.map_err(|error| format!("no gateway answers at {}: {}", self.url, outbound::describe(error)))?;
        let answer = document::parse(&outbound::read_body(response).await?).map_err(|invalid| invalid.to_string())?;
        if answer["status"] == "error" { Err(document::as_text(&answer["message"]).into_owned()) } else { Ok(answer) }
    }
}
