//! Checks programs as they load. That too happens in a worker, since a parser can overflow its stack.

use std::sync::{LazyLock, mpsc};
use std::time::Duration;

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::timeout;

use super::pool::Worker;
use super::{Program, ToWorker};

const TIMEOUT: Duration = Duration::from_secs(10);
/// One worker serves all the checks of a reload.
const LINGER: Duration = Duration::from_millis(200);

type Job = (Program, mpsc::Sender<Result<(), String>>);

static JOBS: LazyLock<UnboundedSender<Job>> = LazyLock::new(|| {
    let (jobs, waiting) = unbounded_channel();
    // Without the thread, the channel is closed, and every check fails.
    let _ = std::thread::Builder::new().name("checker".into()).spawn(move || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map(|runtime| runtime.block_on(serve(waiting)))
    });
    jobs
});

/// Blocks until the worker has answered.
pub fn check(program: &Program) -> Result<(), String> {
    let (reply, verdict) = mpsc::channel();
    let _ = JOBS.send((program.clone(), reply));
    verdict.recv().unwrap_or_else(|_| Err("cannot start a thread to check it".to_owned()))
}

async fn serve(mut waiting: UnboundedReceiver<Job>) {
    while let Some(first) = waiting.recv().await {
        let mut idle = None;
        let mut next = Some(first);
        while let Some((program, reply)) = next {
            let _ = reply.send(check_with(&mut idle, program).await);
            next = timeout(LINGER, waiting.recv()).await.unwrap_or_default();
        }
        if let Some(worker) = idle {
            worker.end().await;
        }
    }
}

async fn check_with(idle: &mut Option<Worker>, program: Program) -> Result<(), String> {
    let worker = idle.take().map_or_else(Worker::start, Ok);
    let mut worker = worker.map_err(|error| format!("cannot start a worker to check it: {error}"))?;
    match timeout(TIMEOUT, worker.run(ToWorker::Check(program), &())).await {
        Ok(Ok(verdict)) => {
            *idle = Some(worker);
            verdict.map(drop)
        }
        Ok(Err(_)) => Err("it is nested too deeply, or needs more than a worker's memory".to_owned()),
        Err(_) => Err(format!("it takes longer to load than the limit of {TIMEOUT:?}")),
    }
}
