//! Whether the site's traffic is seen: by the capture, and in the exporters' records.

use super::{Check, Findings};
use crate::api::status::{Capture, Status, Unwatched};
use crate::base::units::Share;
use crate::config::Config;
use crate::net::capture;
use crate::net::flows::{Counters, ExporterReport, Trouble};

/// A fault is worth a warning while it has happened once in so many datagrams or packets. So those
/// of the first minute, before the templates have come, are outgrown.
const RARE: u64 = 100;
const TAP_FIX: &str = "mend the interface, or its [[link]] or [[passive.mirror]] table; watching resumes by itself";

/// Without a daemon to ask.
pub fn check_capture_can_start(findings: &mut Findings, config: &Config) {
    let Some(passive) = &config.passive else { return };
    let topic = findings.on(Check::Capture, "");
    match capture::try_opening() {
        Ok(()) => topic.ok("the kernel gives a packet socket with a ring and a filter"),
        Err(error) => topic.broken(format!("cannot capture: {error}"), "allow packet sockets, or remove [passive]"),
    }
    for mirror in &passive.mirrors {
        if nix::net::if_::if_nametoindex(mirror.interface.as_str()).is_err() {
            let message = format!("its mirror port {} does not exist", mirror.interface);
            findings.on(Check::Capture, &mirror.link).broken(message, TAP_FIX);
        }
    }
}

pub fn check_status(status: &Status, findings: &mut Findings) {
    if let Some(capture) = &status.capture {
        check_capture(capture, findings);
    }
    let Some(flows) = &status.flows else { return };
    if is_common(flows.collector.unlisted, flows.collector.datagrams) {
        let message = format!("ignored {} {}", flows.collector.unlisted, Trouble::Unlisted);
        findings.on(Check::Flows, "").warning(message, Trouble::Unlisted.fix());
    }
    for exporter in &status.exporters {
        check_exporter(exporter, findings);
    }
    if flows.collector.records > 0 && flows.volumes.prefixes == 0 && flows.volumes.not_outbound > 0 {
        findings.on(Check::Flows, "").warning(
            "no flow record is of outbound traffic that has a route",
            "export what leaves the site, and check flows.local",
        );
    }
}

fn is_common(count: u64, among: u64) -> bool {
    count > 0 && count.saturating_mul(RARE) >= among
}

fn check_capture(capture: &Capture, findings: &mut Findings) {
    for Unwatched { link, problem } in &capture.unwatched {
        findings.on(Check::Capture, link).broken(format!("its traffic is not watched: {problem}"), TAP_FIX);
    }
    let capture::Counters { packets, dropped, share, flows, over_flow_limit, observations, .. } = capture.counters;
    let topic = findings.on(Check::Capture, "");
    if observations == 0 {
        topic.warning(
            "the capture has seen no TCP connection leave by any link",
            "if there is traffic and the router is another box, add a [[passive.mirror]] for each link",
        );
    } else if is_common(dropped, packets) {
        let message = format!("the capture has dropped {dropped} packets, and read {packets}");
        topic.warning(message, "give the daemon more processor time, or lower passive.max-cpu");
    } else if is_common(over_flow_limit, packets) {
        let message = format!("{over_flow_limit} segments found no room among the capture's connections");
        topic.warning(message, "unless a host of the site is scanning, raise passive.max-flows");
    } else {
        topic.ok(format!("the capture watches {} of the flows, and follows {flows} connections", Share(share)));
    }
}

fn check_exporter(&ExporterReport { address, sampling, counters }: &ExporterReport, findings: &mut Findings) {
    let Counters { datagrams, records, .. } = counters;
    if datagrams == 0 {
        let fix = "point it at flows.listen, and check its source address and the firewall";
        return findings.on(Check::Flows, address).warning("it has sent nothing", fix);
    }
    if let Some(sampling) = sampling {
        let message = format!("it has sent {records} records, the latest sampled one in {sampling:.0}");
        findings.on(Check::Flows, address).ok(message);
    }
    let troubles: Vec<_> = counters.troubles().filter(|(_, count)| is_common(*count, datagrams)).collect();
    for (trouble, count) in &troubles {
        findings.on(Check::Flows, address).warning(format!("it has sent {count} {trouble}"), trouble.fix());
    }
    if records == 0 && troubles.is_empty() {
        let message = format!("its {datagrams} datagrams held no record of forwarded traffic");
        findings.on(Check::Flows, address).warning(message, "turn on flow export or packet sampling on its interfaces");
    }
}
