//! Sessions and policies, merged and compiled into grants, and the cache of those.

mod cache;
mod credentials;
mod documents;
mod grant;
mod holder;
mod keys;
mod lifetime;
mod merge;
mod packed;
mod policy;
mod right;
mod rights;
mod session;
pub mod slips;
mod token;
pub mod values;
mod vouched;

pub use credentials::Password;
pub use documents::{CachedDocument, DocumentStore};
pub use grant::Grant;
pub use holder::{Holder, SUBJECT_MARK, Subject};
pub use keys::{KeyRecord, KeyStore};
pub use lifetime::LifetimeSettings;
pub use merge::apply as merge;
pub use policy::{Policies, Policy};
pub use right::Right;
pub use rights::{AccessRight, Limit, McpRights};
pub use session::Session;
pub use token::{label_of, mask, mint, org_of};
pub use vouched::Vouched;
