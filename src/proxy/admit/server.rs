//! The steps of admission that only a server of `sluice.yaml` has.

use std::sync::Arc;

use http::Method;

use super::{Admission, Step, Via};
use crate::definition::Api;
use crate::hub::Request;
use crate::protocol::http::headers::Headers;
use crate::protocol::mcp::{InvalidRequest, Kind};
use crate::refusal::Refusal;
use crate::upstream::Server;

impl<'a> Admission<'a> {
    /// For the hub, and for a server that cannot be forwarded to. A call at the hub is admitted as one to its own server.
    pub(super) async fn admit_served(&mut self, api: &Arc<Api>, via: Via<'a>) -> Result<Step<'a>, Refusal> {
        // The rules of an API that loops here would not reach the answer.
        if !matches!(via, Via::Client) {
            return Err(Refusal::NoLoopTarget);
        }
        self.ctx.admission.mark_served();
        let body = self.read_calls().await?;
        if body.trim_ascii_start().starts_with(b"[") {
            return Err(InvalidRequest::Invalid("this endpoint takes one message at a time, and no batch").into());
        }
        let method = self.rpc.calls.first().map_or("", |call| &call.method);
        let is_listening = self.request.method == Method::GET || method.eq_ignore_ascii_case("subscriptions/listen");
        let started = self.ctx.arrival.started();
        let client =
            self.hub.identify(self.ctx.admission.current()?, self.request.headers(), method, &body, started).await?;

        let asked = self.target().filter(|_| api.is_hub() && !is_listening);
        let found = if asked.is_some() { self.go_to_server().await } else { Ok(()) };
        let server = self.current()?.api.clone();
        // A call that only answers its server's question has been approved, if it had to be.
        if self.needs_approval() && self.hub.is_resumed(&client, &server, self.target().as_deref(), &body) {
            self.approved = self.target();
        }
        match (self.admit_calls(&server, server.versions.usual(), via, body.clone(), found).await, asked) {
            (Err(Refusal::NotAvailable { kind, .. }), Some(name)) if kind != Kind::Method => {
                return Err(Refusal::NotAvailable { kind, name });
            }
            (admitted, _) => admitted?,
        }
        if is_listening {
            self.ctx.response.announce_changes_to(Arc::default());
        }
        let parameters = self.request.headers().iter().filter(|(name, _)| name.as_str().starts_with("mcp-param-"));
        let headers = parameters.map(|(name, value)| (name.clone(), value.clone())).collect();
        let access = self.current()?.clone();
        let request = Request {
            client,
            method: self.request.method.clone(),
            body,
            headers,
            access,
            target: self.target(),
            is_at_hub: api.is_hub(),
        };
        Ok(Step::Serve(Box::new(request)))
    }

    fn target(&self) -> Option<String> {
        self.rpc.calls.first()?.targets.first().map(|(_, name)| name.clone())
    }

    /// From here on, the call has its server's own name, and that server's rules, pins, metrics and audit lines.
    async fn go_to_server(&mut self) -> Result<(), Refusal> {
        let (kind, name) =
            self.rpc.calls.first_mut().and_then(|call| call.targets.first_mut()).ok_or(Refusal::Internal)?;
        let current = self.ctx.admission.current()?;
        let (access, own) =
            self.hub.resolve(self.snapshot, current.caller.as_ref().ok_or(Refusal::MissingKey)?, *kind, name).await?;
        *current = access;
        *name = own;
        Ok(())
    }
    /// A server is reached at exactly its URL, and only with all that it needs of the key.
    pub(super) fn check_server(&mut self, server: &Server) -> Result<(), Refusal> {
        if self.request.below.encoded() != "/" {
            return Err(Refusal::NoRoute);
        }
        self.request.query.clear();
        server.check_values(self.current()?.grant().ok_or(Refusal::MissingKey)?.meta())
    }

    pub(super) fn add_server_headers(&mut self, server: &Server) -> Result<(), Refusal> {
        let headers = server.headers_for(self.current()?.grant().ok_or(Refusal::MissingKey)?.meta())?;
        for (name, value) in &headers {
            self.request.set(name.clone(), value.clone());
        }
        Ok(())
    }
}
