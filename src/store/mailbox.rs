//! A message for a task that waits, on this node or on another.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Notice, Store};
use crate::base::hash;

const PREFIX: &str = "sluice-mail.";
/// Nobody may be waiting, so what goes through the store is small and short-lived.
const LIFETIME: Duration = Duration::from_secs(10);
const MAX_STORED_SIZE: usize = 1 << 20;

pub struct Mailboxes {
    store: Arc<Store>,
    /// By their names in the store.
    open: Mutex<HashMap<String, Vec<Arc<Slot>>>>,
}

#[derive(Default)]
struct Slot {
    message: Mutex<Option<String>>,
    arrival: Notify,
}

/// Closed when it is dropped.
pub struct Mailbox {
    mailboxes: Arc<Mailboxes>,
    name: String,
    slot: Arc<Slot>,
}

fn name_of(address: &[&str]) -> String {
    format!("{PREFIX}{}", hex::encode(&hash::sha256(address.join("\0").as_bytes())[..16]))
}

impl Mailboxes {
    pub fn new(store: Arc<Store>) -> Arc<Self> {
        Arc::new(Self { store, open: Mutex::default() })
    }

    /// Several may be open at one address, and each gets the message.
    pub fn open(self: &Arc<Self>, address: &[&str]) -> Mailbox {
        let mailbox = Mailbox { mailboxes: self.clone(), name: name_of(address), slot: Arc::default() };
        self.open.lock().entry(mailbox.name.clone()).or_default().push(mailbox.slot.clone());
        mailbox
    }

    /// Returns false for a message that is too large for another node.
    pub async fn post(&self, address: &[&str], message: &str) -> super::Result<bool> {
        let name = name_of(address);
        if let Some(slots) = self.open.lock().get(&name) {
            for slot in slots {
                *slot.message.lock() = Some(message.to_owned());
                slot.arrival.notify_one();
            }
            return Ok(true);
        }
        if message.len() > MAX_STORED_SIZE {
            return Ok(false);
        }
        self.store.set(&name, message, Some(LIFETIME)).await?;
        self.store.publish(&Notice::KeysChanged(vec![name])).await.map(|()| true)
    }

    pub fn on_notice(&self, notice: &Notice) {
        let open = self.open.lock();
        match notice {
            Notice::KeysChanged(names) => {
                names.iter().filter_map(|name| open.get(name)).flatten().for_each(|slot| slot.arrival.notify_one())
            }
            _ => open.values().flatten().for_each(|slot| slot.arrival.notify_one()),
        }
    }
}

impl Mailbox {
    pub async fn receive(&self) -> String {
        loop {
            self.slot.arrival.notified().await;
            if let Some(message) = self.slot.message.lock().take() {
                return message;
            }
            if let Ok(Some(stored)) = Box::pin(self.mailboxes.store.get(&self.name)).await {
                return stored.value;
            }
        }
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        let mut open = self.mailboxes.open.lock();
        let Some(slots) = open.get_mut(&self.name) else { return };
        slots.retain(|slot| !Arc::ptr_eq(slot, &self.slot));
        if slots.is_empty() {
            open.remove(&self.name);
        }
    }
}
