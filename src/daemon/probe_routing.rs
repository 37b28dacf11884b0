//! The task that keeps the probes' rules and tables in place, and reports how each link stands.

use std::sync::Arc;

use anyhow::Context;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tracing::error;

use crate::config::Config;
use crate::net::kernel::{LinkStatus, ProbeRouting};
use crate::net::probe::Prober;

/// By link.
type Statuses = Vec<LinkStatus>;

pub struct ProbeRoutingTask {
    configs: watch::Sender<Arc<Config>>,
    task: JoinHandle<anyhow::Result<()>>,
}

impl ProbeRoutingTask {
    /// Also gives how the links stand now, and where later reports come. Once that receiver is
    /// dropped, the task removes the rules and ends.
    pub async fn start(
        config: &Arc<Config>,
        prober: &mut Prober,
    ) -> anyhow::Result<(Self, Statuses, mpsc::Receiver<Statuses>)> {
        let mut routing = ProbeRouting::start(Arc::clone(config)).await?;
        prober.watch_for_deletions(routing.deletion_watch());
        let first = match routing.reconcile().await {
            Ok(statuses) => statuses,
            Err(error) => return routing.remove().await.and(Err(error)),
        };
        let (sender, statuses) = mpsc::channel(1);
        let (configs, new_configs) = watch::channel(Arc::clone(config));
        let task = tokio::spawn(maintain(routing, new_configs, sender));
        Ok((Self { configs, task }, first, statuses))
    }

    pub fn reconfigure(&self, config: Arc<Config>) {
        let _ = self.configs.send(config);
    }

    pub async fn stopped(self) -> anyhow::Result<()> {
        self.task.await.context("the netlink task failed")?
    }
}

async fn maintain(
    mut routing: ProbeRouting,
    mut configs: watch::Receiver<Arc<Config>>,
    statuses: mpsc::Sender<Statuses>,
) -> anyhow::Result<()> {
    let mut was_failing = false;
    let mut new_config = None;
    loop {
        tokio::select! {
            () = statuses.closed() => return routing.remove().await,
            () = routing.changed() => {}
            Ok(()) = configs.changed() => new_config = Some(Arc::clone(&configs.borrow())),
        }
        let outcome = match new_config.clone() {
            Some(config) => routing.reconfigure(config).await,
            None => routing.reconcile().await,
        };
        let is_failing = outcome.is_err();
        match outcome {
            Ok(found) => {
                new_config = None;
                let _ = statuses.send(found).await;
            }
            Err(cause) if !was_failing => error!("{cause:#}; trying again"),
            Err(_) => {}
        }
        was_failing = is_failing;
    }
}
