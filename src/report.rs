//! What the gateway tells other systems: events for webhooks, and analytics for Tyk Pump.

pub mod analytics;
pub mod events;
