//! Carries out the leases that are waiting in one transaction, since a commit costs more than many leases.

use std::sync::Arc;

use rusqlite::Connection;
use tokio::sync::{Mutex, mpsc, oneshot};

use super::{Survives, counters, transact};
use crate::store::{Counter, LeaseReply, LeaseRequest, Result, Unavailable};

/// Other work waits for the connection meanwhile.
const MAX_BATCH: usize = 256;

pub struct Leases(mpsc::Sender<Order>);

struct Order {
    counter: Counter,
    request: LeaseRequest,
    reply: oneshot::Sender<Result<LeaseReply>>,
}

impl Leases {
    /// Starts a thread, which ends when this is dropped.
    pub fn start(connection: Arc<Mutex<Connection>>) -> std::io::Result<Self> {
        let (orders, mut waiting) = mpsc::channel(MAX_BATCH);
        std::thread::Builder::new().name("leases".to_owned()).spawn(move || {
            let mut batch = Vec::new();
            while waiting.blocking_recv_many(&mut batch, MAX_BATCH) > 0 {
                carry_out(&mut batch, &mut connection.blocking_lock());
            }
        })?;
        Ok(Self(orders))
    }

    pub async fn lease(&self, counter: &Counter, request: &LeaseRequest) -> Result<LeaseReply> {
        let (reply, answer) = oneshot::channel();
        let order = Order { counter: counter.clone(), request: request.clone(), reply };
        self.0.send(order).await.map_err(Unavailable::unsent)?;
        answer.await.map_err(Unavailable::new)?
    }
}

fn carry_out(batch: &mut Vec<Order>, connection: &mut Connection) {
    let replies = transact(connection, Survives::Crash, |transaction, now| {
        let lease = |order: &Order| counters::lease(transaction, &order.counter, &order.request, now);
        batch.iter().map(lease).collect::<rusqlite::Result<Vec<_>>>()
    });
    let replies = replies.map_or_else(
        |error| vec![Err(Unavailable::from(error)); batch.len()],
        |replies| replies.into_iter().map(Ok).collect(),
    );
    for (order, reply) in batch.drain(..).zip(replies) {
        let _ = order.reply.send(reply);
    }
}
