//! The steps of admission that only a server of `sluice.yaml` has.

use super::Admission;
use crate::protocol::http::headers::Headers;
use crate::refusal::Refusal;
use crate::upstream::Server;

impl Admission<'_> {
    /// A server is reached at exactly its URL, and only with all that it needs of the key.
    pub(super) fn check_server(&mut self, server: &Server) -> Result<(), Refusal> {
        if self.request.below.encoded() != "/" {
            return Err(Refusal::NoRoute);
        }
        self.request.query.clear();
        server.check_values(&self.current()?.grant().ok_or(Refusal::MissingKey)?.meta)
    }

    pub(super) fn add_server_headers(&mut self, server: &Server) -> Result<(), Refusal> {
        let headers = server.headers_for(&self.current()?.grant().ok_or(Refusal::MissingKey)?.meta)?;
        for (name, value) in &headers {
            self.request.set(name.clone(), value.clone());
        }
        Ok(())
    }
}
