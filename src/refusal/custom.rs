//! An answer whose status, headers and text a hook or an operator has chosen.

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Custom {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub text: Bytes,
}

impl Custom {
    pub fn of(response: Response<Bytes>) -> Box<Self> {
        let (head, text) = response.into_parts();
        Box::new(Self { status: head.status, headers: head.headers, text })
    }

    pub fn to_response(&self) -> Response<Bytes> {
        let mut response = Response::new(self.text.clone());
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers.clone();
        response
    }
}
