//! Checks the box against the configuration, and gives each fault its fix.
//!
//! Beside a running daemon this only reads, and sends echo requests. Otherwise it takes the
//! daemon's lock and stands in for it for a moment, with the same rules and sessions, so that what
//! is checked is what the daemon would meet.

mod exchange;
mod findings;
mod inbound;
mod links;
mod privileges;
mod router;
mod sandbox;
mod sessions;
mod traffic;
mod view;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use findings::Check;
pub use findings::Findings;
use tokio::signal::unix::{SignalKind, signal};
use view::Daemon;

use crate::base::units::Family;
use crate::config::{self, Config};
use crate::net::kernel::ProbeRouting;
use crate::net::kernel::inspect::{DefaultRoutes, Inspector};
use crate::net::kernel::{cleanup, instance};

/// In each family. A sample is enough to judge a link, and the daemon's own view covers them all.
const MAX_TARGETS: usize = 32;

pub fn examine(mut config: Config, file: &Path) -> anyhow::Result<Findings> {
    let mut findings = Findings::new();
    let daemon = Daemon::ask(&config.control_socket);
    daemon.arrange(&mut config);
    let daemon_runs = matches!(daemon, Daemon::Running(_));
    let privileged = privileges::check(&mut findings, &config, file, daemon_runs)?;
    sandbox::check(&mut findings, &config, file, daemon_runs);
    if privileged && !daemon_runs {
        traffic::check_capture_can_start(&mut findings, &config);
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(examine_box(&mut findings, Arc::new(config), &daemon, privileged))?;
    Ok(findings)
}

/// Whether the systemd unit can start, with `file` or else with its own. Touches nothing.
pub fn examine_start(file: Option<PathBuf>) -> anyhow::Result<Findings> {
    let unit = sandbox::Unit::find();
    let file = file.or_else(|| unit.config_file()).unwrap_or_else(|| config::DEFAULT_PATH.into());
    let mut findings = Findings::new();
    sandbox::check_start(&mut findings, &unit, &Config::load(&file)?, &file);
    Ok(findings)
}

async fn examine_box(
    findings: &mut Findings,
    config: Arc<Config>,
    daemon: &Daemon,
    privileged: bool,
) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let lock =
        (privileged && matches!(daemon, Daemon::Absent)).then(|| instance::claim_protocol(config.kernel.protocol));
    let holds_lock = matches!(lock, Some(Ok(_)));
    daemon.check(findings, &config, matches!(lock, Some(Err(_))));

    if holds_lock {
        cleanup::sweep(config.kernel.protocol).await?;
    }
    let kernel = Inspector::open()?;
    let defaults = DefaultRoutes::read_for(&config.links).await?;
    let gateways = links::gateways(&config, &kernel, &defaults).await?;
    let config = config.with_gateways(&gateways).map_or(config, Arc::new);
    let free = links::check_numbers(findings, &config, &kernel).await?;
    let mut own_probe_routing =
        if holds_lock && free { Some(ProbeRouting::start(Arc::clone(&config)).await?) } else { None };
    let work = async {
        if let Some(probe_routing) = &mut own_probe_routing {
            probe_routing.reconcile().await?;
        }
        let has_probe_routes = own_probe_routing.is_some() || matches!(daemon, Daemon::Running(_));
        let targets = targets(&config, daemon);
        links::LinkChecks {
            config: &config,
            kernel: &kernel,
            defaults: &defaults,
            targets: &targets,
            privileged,
            has_probe_routes,
        }
        .run(findings)
        .await?;
        match daemon {
            Daemon::Running(view) => {
                view::check_status(view, findings);
                traffic::check_status(view, findings);
                router::check(findings, &config, Some(view));
                inbound::check_status(findings, &config, Some(view));
            }
            _ if holds_lock && config.kernel.steering.is_none() => {
                let sessions = sessions::open(findings, &config).await;
                router::check(findings, &config, None);
                inbound::check_status(findings, &config, None);
                sessions.close().await;
            }
            _ => {}
        }
        Ok(())
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        _ = interrupt.recv() => Err(anyhow::anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow::anyhow!("interrupted")),
    };
    if let Some(probe_routing) = own_probe_routing {
        probe_routing.remove().await?;
    }
    outcome
}

/// Every destination's first target before any second one, then those that the daemon found itself.
fn targets(config: &Config, daemon: &Daemon) -> Vec<IpAddr> {
    let listed = || config.destinations.iter().map(|destination| destination.targets.iter().copied());
    let all = listed().filter_map(|mut targets| targets.next()).chain(listed().flatten()).chain(daemon.targets());
    let mut chosen: Vec<IpAddr> = Vec::new();
    for target in all {
        let same_family = chosen.iter().filter(|other| Family::of(**other) == Family::of(target)).count();
        if same_family < MAX_TARGETS && !chosen.contains(&target) {
            chosen.push(target);
        }
    }
    chosen
}
