//! Replies that a definition or a script gives in place of the upstream.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::endpoint_row;
use crate::base::document::{AtField, Invalid};
use crate::base::outbound;

endpoint_row!(MockRow { code: u16, body: String, headers: BTreeMap<String, String> });

#[derive(Debug)]
pub struct Mock(Box<Response<Bytes>>);

impl Mock {
    pub fn new(code: u16, headers: &BTreeMap<String, String>, body: &str) -> Result<Self, Invalid> {
        let mut response = Response::new(Bytes::copy_from_slice(body.as_bytes()));
        *response.status_mut() = status(code, StatusCode::OK).at("code")?;
        *response.headers_mut() = outbound::headers(headers).at("headers")?;
        Ok(Self(Box::new(response)))
    }

    pub fn of_row(row: &MockRow) -> Result<Self, Invalid> {
        Self::new(row.code, &row.headers, &row.body)
    }

    pub fn response(&self) -> Response<Bytes> {
        Response::clone(&self.0)
    }
}

/// A status that a definition names, where zero stands for `default`.
pub fn status(code: u16, default: StatusCode) -> Result<StatusCode, &'static str> {
    let named = || StatusCode::from_u16(code).ok().filter(|_| (200..600).contains(&code));
    if code == 0 { Some(default) } else { named() }.ok_or("expected a status from 200 to 599")
}
