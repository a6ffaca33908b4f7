//! A request as a hook is told of it, and the changes that the hook asks for.

use http::header;

use crate::plugin::hook::{HookRequest, RequestChanges};
use crate::protocol::http::path::RequestPath;
use crate::protocol::http::{headers, query};
use crate::refusal::Refusal;
use crate::traffic::InboundRequest;

impl InboundRequest<'_> {
    pub async fn for_hook(&mut self) -> Result<HookRequest, Refusal> {
        let body = self.body().await?;
        let sent = self.session.req_header();
        let mut head = self.headers().clone();
        head.insert(header::HOST, self.host.clone().unwrap_or_else(|| headers::value(headers::host(sent))));
        Ok(HookRequest {
            method: self.method.clone(),
            scheme: self.scheme(),
            url: self.url(),
            request_uri: sent.uri.path_and_query().map_or("/", |target| target.as_str()).to_owned(),
            headers: head,
            body,
        })
    }

    pub fn change(&mut self, changes: RequestChanges) -> Result<(), Refusal> {
        if let Some(url) = &changes.url {
            let (path, query) = url.split_once('?').unwrap_or((url, ""));
            // A host in the URL does not change where the request goes.
            let path = match path.split_once("://").filter(|(scheme, _)| !scheme.contains('/')) {
                Some((_, rest)) => rest.split_once('/').unwrap_or_default().1,
                None => path.strip_prefix('/').unwrap_or(path),
            };
            self.move_to(RequestPath::normalise(&format!("/{path}"), false)?.below(self.listen_path()))?;
            query.clone_into(&mut self.query);
        }
        if let Some(method) = changes.method {
            self.method = method;
        }
        if let Some(body) = changes.body {
            self.set_body(body);
        }
        changes.headers.apply(self);
        for name in &changes.removed_parameters {
            self.query = query::without_parameter(&self.query, name);
        }
        let mut pairs: Vec<_> = self.query.split('&').filter(|pair| !pair.is_empty()).map(String::from).collect();
        if !changes.added_parameters.is_empty() {
            let encode = |(name, value): &(String, String)| {
                form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish()
            };
            pairs.extend(changes.added_parameters.iter().map(encode));
            // In the order of their names, as Tyk leaves them.
            pairs.sort_by(|a, b| a.split('=').next().cmp(&b.split('=').next()));
            self.query = pairs.join("&");
        }
        Ok(())
    }
}
