//! Who is calling: credentials, the records of the OAuth server, and certificates.

pub mod auth;
pub mod certificates;
pub mod oauth;
