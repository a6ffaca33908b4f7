//! Runs an API's JavaScript on a request.

use bytes::Bytes;
use http::Response;
use serde_json::{Map, Value, json};

use super::Admission;
use crate::access::{self, Password};
use crate::base::document;
use crate::definition::Api;
use crate::gateway::ScriptHost;
use crate::plugin::ScriptError;
use crate::refusal::Refusal;
use crate::traffic::scripts::{self, Script};

impl Admission<'_> {
    /// Returns the answer of the first script that has one.
    pub(super) async fn run_middleware(
        &mut self,
        api: &Api,
        all: &[Script],
    ) -> Result<Option<Response<Bytes>>, Refusal> {
        for script in all {
            let (given, returned) = self.run(api, script).await?;
            let applied = returned.and_then(|returned| {
                scripts::apply(&given, &returned["Request"], &mut self.request).map_err(ScriptError::Threw)
            });
            if let Some(answer) = applied.map_err(|failure| self.ctx.script_failed(&failure))? {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    /// `None` when the script has failed, and leaves the request to the upstream.
    pub(super) async fn run_endpoint(
        &mut self,
        api: &Api,
        script: &Script,
    ) -> Result<Option<Response<Bytes>>, Refusal> {
        let answer = self.run(api, script).await?.1.and_then(|returned| {
            let response = returned
                .get("Response")
                .filter(|response| response.is_object())
                .ok_or("expected the result of TykJsResponse".to_owned());
            response
                .and_then(|response| scripts::response(&response["Code"], &response["Headers"], &response["Body"]))
                .map_err(ScriptError::Threw)
        });
        match answer.map_err(|failure| self.ctx.script_failed(&failure)) {
            Err(_) if script.yields_on_error => Ok(None),
            answer => answer.map(Some),
        }
    }

    /// Returns the request that the script was given, and what it made of it.
    async fn run(&mut self, api: &Api, script: &Script) -> Result<(Value, Result<Value, ScriptError>), Refusal> {
        self.request.body().await?;
        let grant = self.current()?.caller.as_ref().filter(|_| script.sees_session).map(|caller| caller.grant.clone());
        let mut session = grant
            .as_ref()
            .and_then(|grant| access::merge(grant.stored_session()?, &self.snapshot.policies).ok())
            .unwrap_or_default();
        let earlier = &self.variables.get_or_insert_default().meta_from_scripts;
        let mut meta: Map<_, _> = std::mem::take(&mut session.meta_data).into_iter().chain(earlier.clone()).collect();
        session.basic_auth_data = Password::default();
        let request = scripts::describe(&self.request)?;
        let mut session = document::write(&session);
        session["meta_data"] = json!(meta);

        let host = ScriptHost::new(self.gateway, api);
        if let Some(grant) = &grant {
            host.note_shown(grant.id.expose(), &session);
        }
        let returned = self
            .gateway
            .workers
            .run(&api.id, &script.program, json!([request, session, api.script_config]), &host)
            .await;

        let given = std::mem::take(&mut meta);
        let wanted = returned.as_ref().ok().and_then(|returned| returned["SessionMeta"].as_object());
        meta.extend(
            wanted
                .into_iter()
                .flatten()
                .filter(|(name, value)| given.get(*name) != Some(value))
                .map(|(name, value)| (name.clone(), value.clone())),
        );
        if let Some(grant) = grant.filter(|_| !meta.is_empty()) {
            self.gateway.keys.amend(grant.id.expose(), |session| session.meta_data.extend(meta.clone())).await?;
            self.variables.get_or_insert_default().meta_from_scripts.extend(meta);
        }
        Ok((request, returned))
    }
}
