//! What knows nothing of gateways: time, hashes, patterns, documents, TLS, and how a task is run.

pub mod abort;
pub mod clock;
pub mod deadline;
pub mod delegate;
pub mod document;
pub mod fairness;
pub mod grpc;
pub mod hash;
pub mod network;
pub mod offload;
pub mod outbound;
pub mod panic;
pub mod pattern;
pub mod process;
pub mod schema;
pub mod share;
pub mod tls;
