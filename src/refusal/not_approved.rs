//! Why a call that needs approval has not run, in words for the model that made it.

use std::time::Duration;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NotApproved {
    #[error("The call waits for a person to approve it.")]
    Pending,
    #[error("A person has denied this call, and it has not run.{}", if .0.is_empty() { String::new() } else { format!(" The reason: {}", .0) })]
    Denied(String),
    #[error("Nobody approved this call within {} s, and it has not run.", .0.as_secs())]
    TimedOut(Duration),
    #[error("The call was cancelled while it waited for approval, and has not run.")]
    Cancelled,
    #[error("The gateway has changed this call into one that needs approval, and it has not run.")]
    Changed,
    #[error("The server's settings changed while this call waited, and it has not run. Call again.")]
    ServerChanged,
    #[error("The gateway is stopping, and this call has not run. Call again.")]
    Stopping,
}
