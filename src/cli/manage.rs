//! A client of the management API, for the commands.

use bytes::Bytes;
use http::Method;
use serde_json::Value;

use crate::admin::{Admin, Port};
use crate::base::document;
use crate::base::outbound::{self, HttpClient};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::hub::Hub;
use crate::store::Health;

/// Long enough for a server that is fetched before it first starts.
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(120);

pub enum Manager {
    Remote(Box<Config>),
    /// The same routes, on the same store, while no gateway runs.
    InProcess(Admin),
}

impl Manager {
    pub fn of_running_gateway(mut config: Config) -> Result<Self, String> {
        config.ensure_secret().map_err(|diagnostic| diagnostic.to_string())?;
        Ok(Self::Remote(Box::new(config)))
    }

    pub async fn running_or_not(mut config: Config) -> Result<Self, String> {
        let url = outbound::url(&config.control_url())?;
        let address = url.socket_addrs(|| None).map_err(|error| format!("cannot find {url}: {error}"))?;
        if tokio::net::TcpStream::connect(&address[..]).await.is_ok() {
            return Self::of_running_gateway(config);
        }
        config.ensure_secret().map_err(|diagnostic| diagnostic.to_string())?;
        let gateway = Gateway::open(config).await.map_err(|invalid| invalid.to_string())?;
        let errors: Vec<_> = gateway.reload().await.iter().map(ToString::to_string).collect();
        if !errors.is_empty() {
            return Err(errors.join("\n"));
        }
        if gateway.store.health() == Health::Down {
            return Err("Redis is out of reach; check `storage`".to_owned());
        }
        Ok(Self::InProcess(Admin::new(Hub::new(gateway), Port::Control)))
    }

    pub async fn send(&self, method: Method, path: &str, body: Value) -> Result<Value, String> {
        let body = Bytes::from(body.to_string());
        let answer = match self {
            Self::Remote(config) => send_to(config, method, path, body).await?,
            Self::InProcess(admin) => {
                let request = http::Request::builder().method(method).uri(path).body(body);
                admin.answer_in_process(request.map_err(|error| error.to_string())?).await
            }
        };
        let answer = document::parse(&answer)
            .map_err(|_| "what listens on the control port is no Sluice; set `control_api_port`")?;
        if answer["status"] == "error" { Err(document::as_text(&answer["message"]).into_owned()) } else { Ok(answer) }
    }
}

async fn send_to(config: &Config, method: Method, path: &str, body: Bytes) -> Result<Bytes, String> {
    let url = config.control_url();
    // The certificate names the gateway as clients know it, and the connection does not leave this machine.
    let client = HttpClient::direct(Default::default(), true);
    let mut request = client.request(method, outbound::url(&format!("{url}{path}"))?).await?.timeout(TIMEOUT);
    if !config.control_api_hostname.is_empty() {
        request = request.header("Host", &config.control_api_hostname);
    }
    let response = match request.header("X-Tyk-Authorization", config.secret.expose()).body(body).send().await {
        Err(error) if error.is_connect() => {
            return Err(format!(
                "no gateway answers at {url}; start it with `sluice`, or restart it if its port has changed"
            ));
        }
        sent => sent.map_err(|error| format!("the gateway at {url} gave no answer: {}", outbound::describe(error)))?,
    };
    if response.status() == http::StatusCode::FORBIDDEN {
        return Err(format!(
            "the gateway at {url} has another secret, so it runs with another file; give that with --conf"
        ));
    }
    response.bytes().await.map_err(outbound::describe)
}

/// Text as one segment of a path, or one value of a query.
pub fn escaped(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}
