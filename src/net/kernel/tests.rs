//! Against the real kernel, in a lab's namespace.

use std::sync::Arc;

use super::*;
use crate::base::clock::Clock;
use crate::base::units::{Family, LinkId, PerFamily};
use crate::config::{Config, Link};
use crate::net::probe::Prober;
use crate::tools::lab::Lab;

fn on_edge(test: impl AsyncFnOnce(&Lab, Config) -> anyhow::Result<()> + Send) -> anyhow::Result<()> {
    let lab = Lab::build_without_bgp("routepilot".as_ref(), 2)?;
    std::fs::write(lab.path("test.toml"), lab.config(&["198.18.1.0/24"]))?;
    let config = Config::load(&lab.path("test.toml"))?;
    lab.edge.enter(|| tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(test(&lab, config)))
}

#[test]
fn reconfiguring_removes_the_routes_of_links_that_went_or_changed() -> anyhow::Result<()> {
    on_edge(async |lab, before| {
        let mut after = before.clone();
        after.links[0].gateways[0] = "100.64.1.7".parse()?;
        after.links[1] = Link::default();
        let (before, after, clock) = (Arc::new(before), Arc::new(after), Clock::start());
        let mut probe_routing = ProbeRouting::start(Arc::clone(&before)).await?;
        let mut prober = Prober::open(Arc::clone(&before), clock)?;
        let exit = probe_routing.reconcile().await?[1].exits[Family::V4].clone().and_then(Result::ok);
        prober.attach(LinkId(1), Family::V4, exit)?;
        assert!(prober.exit(LinkId(1), Family::V4).is_some());

        prober.reconfigure(Arc::clone(&after))?;
        assert_eq!(prober.exit(LinkId(1), Family::V4), None);
        assert_eq!(probe_routing.reconfigure(after).await?[1].exits, PerFamily::default());
        let all = lab.edge.ip("route show table all\nrule show")?;
        assert!(all.contains("via 100.64.1.7 dev wan-a table 21000"), "{all}");
        assert!(!all.contains("21001") && !all.contains("via 100.64.1.1 dev wan-a table"), "{all}");

        probe_routing.reconfigure(before).await?;
        assert!(lab.edge.ip("route show table 21001")?.contains("via 100.64.2.1"));
        Ok(())
    })
}

#[test]
fn the_deletion_watch_holds_from_a_deletion_of_ours_until_the_repair() -> anyhow::Result<()> {
    on_edge(async |lab, config| {
        let mut probe_routing = ProbeRouting::start(Arc::new(config)).await?;
        let deletion_watch = probe_routing.deletion_watch();
        probe_routing.reconcile().await?;
        lab.edge.ip("route delete default")?;
        assert!(deletion_watch.is_intact());
        for deletion in ["rule delete fwmark 0x5200", "route delete default via 100.64.2.1 table 21001"] {
            lab.edge.ip(deletion)?;
            assert!(!deletion_watch.is_intact() && !deletion_watch.is_intact(), "{deletion}");
            probe_routing.reconcile().await?;
            assert!(deletion_watch.is_intact(), "{deletion}");
        }
        Ok(())
    })
}
