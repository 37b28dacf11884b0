//! The demo's last fault: a provider drops everything in both directions. It needs a lab of its own,
//! in which the site announces a prefix, and a router beyond the providers chooses the way back to it.

use std::path::Path;
use std::time::Instant;

use super::{AFTER_THE_MOVE, DELAY_VIA_A, DELAY_VIA_B, Demo, FaultResult, USERS_ADDRESS};
use crate::api::rounded;
use crate::tools::lab::{self, Host, Lab, Router, Software, Traffic};

const OWN_PREFIX: &str = "203.0.113.0/24";
const DESTINATIONS: [&str; 3] = ["198.18.1.0/24", "198.18.2.0/24", "198.18.3.0/24"];
/// The user's traffic goes to a prefix that routepilot does not measure.
const UNMEASURED: &str = "198.18.100.0/24";

/// `printed` is what `router-config` gives.
fn router_file(lab: &Lab, printed: &str) -> String {
    let mut file = printed.to_owned() + &Router::plain_config(Software::Bird, &[lab.provider("a"), lab.provider("b")]);
    // Each provider has a session of either family.
    for link in ["a", "a", "b", "b"] {
        let hook = format!("if !routepilot_export_{link}() then reject;");
        let filter = format!("export filter {{ if net != {OWN_PREFIX} then reject; {hook} accept; }};");
        file = file.replacen("export all;", &filter, 1);
    }
    file + &format!("protocol static own {{ ipv4; route {OWN_PREFIX} blackhole; }}\n")
}

fn users_host(lab: &Lab) -> anyhow::Result<Host> {
    let host = lab.host()?;
    lab.edge.ip(&format!("link set lan-peer netns {}", host.netns()))?;
    host.ip(&format!(
        "link set lan-peer up\naddress add 203.0.113.9/24 dev lan-peer\nroute add default via {USERS_ADDRESS}"
    ))?;
    Ok(host)
}

pub fn show(demo: &Demo, program: &Path) -> anyhow::Result<FaultResult> {
    demo.say("Built another site, which announces its own prefix to both providers and lists it in [inbound].")?;
    let lab = Lab::build(program, 2, &[&DESTINATIONS[..], &[UNMEASURED]].concat())?;
    lab.provider("a").impair("0.0.0.0/0", DELAY_VIA_A)?;
    lab.provider("b").impair("0.0.0.0/0", DELAY_VIA_B)?;
    let _world = lab.start_world_router()?;
    let user = users_host(&lab)?;
    let tables = format!("\n[probe]\nsource = \"{USERS_ADDRESS}\"\n[inbound]\nprefixes = [\"{OWN_PREFIX}\"]\n");
    let config = lab.config(&DESTINATIONS) + &tables;
    let file = router_file(&lab, &lab.router_config(Software::Bird, &config)?);
    let _router = Router::start_from(Software::Bird, &lab.edge, &lab.path("edge"), &file)?;
    let returns_by = |link: &str| {
        let route = lab.far.route_toward(&USERS_ADDRESS.to_string());
        route.is_some_and(|route| route.contains(&format!("back-{link}")))
    };
    demo.wait("traffic goes and returns by a", || returns_by("a") && lab.exit(UNMEASURED).as_deref() == Some("a"))?;
    let daemon = lab.start_daemon(&config)?;
    demo.wait("the way back is known", || DESTINATIONS.iter().all(|to| daemon.destination(to)["returns_by"] == "a"))?;

    demo.say("\nA two-way outage: provider a now drops everything in both directions, but keeps BGP up.")?;
    lab.provider("a").set_forwarding(false)?;
    let began = Instant::now();
    let traffic = Traffic::start(&user, lab::first_host(UNMEASURED).parse()?);
    let took = demo.wait("the Internet replies by b", || returns_by("b"))?;
    let before = traffic.experience(began);
    let moved = Instant::now();
    let log = daemon.process.log();
    for (_, line) in log.lines().filter_map(|line| line.split_once("WARN ")) {
        demo.say(&format!("  {line}"))?;
    }
    demo.say(&format!(
        "  after {:.1} s: replies come by b, also from {UNMEASURED}, which is no destination\n",
        took.as_secs_f64()
    ))?;
    demo.wait("some traffic has passed", || moved.elapsed() > AFTER_THE_MOVE)?;
    Ok(FaultResult {
        fault: "two-way outage",
        prefix: UNMEASURED,
        moved_after_s: rounded(took.as_secs_f64()),
        before: before.into(),
        after: traffic.experience(moved).into(),
    })
}
