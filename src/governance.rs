//! What the gateway keeps about MCP servers and their use: what they offer, pins, approvals, the audit log and the owners of
//! sessions and tasks.

pub mod approvals;
pub mod audit;
pub mod offers;
pub mod pinning;
pub mod session_owners;
pub mod task_owners;
