//! More routers behind a provider, between it and its relay, at any of which things can go wrong.
//!
//! ```text
//!  edge ── provider (hop 1) ── hop 2 ── … ── last hop ── relay ── far hosts
//! ```
//!
//! Hop 3 of provider 1 answers from 100.81.3.2 and 2001:db8:d1:3::2.

use super::{Host, Lab};

const FAR: [&str; 2] = ["198.18.0.0/15", "2001:db8::/41"];
const EVERYTHING: [&str; 2] = ["0.0.0.0/0", "::/0"];
/// Added to the number of a network that leads to or from a hop's twin.
const TWIN_IN: usize = 50;
const TWIN_OUT: usize = 70;

/// Hops count from 1. A method that is given a hop which the chain lacks panics.
pub struct Chain {
    /// The provider's own host comes first.
    hosts: Vec<Host>,
    number: u32,
}

impl Lab {
    /// Makes `link` a path of so many routers, from 2 to 9. None of them limits its replies.
    pub fn lengthen(&self, link: &str, routers: usize) -> anyhow::Result<Chain> {
        let provider = self.provider(link);
        let mut chain = Chain { hosts: vec![provider.host.clone()], number: provider.asn() - 65_000 };
        for _ in 1..routers {
            chain.hosts.push(self.host()?);
        }
        let last = chain.host(routers);
        provider.host.ip(&format!("link set internet netns {}", last.netns()))?;
        last.ip(&format!(
            "link set internet up\nroute add {} dev internet\nroute add {} dev internet",
            FAR[0], FAR[1]
        ))?;
        for hop in 2..=routers {
            let (near, far) = (chain.host(hop - 1), chain.host(hop));
            chain.wire(hop, (near, "internet"), (far, "customer"))?;
            chain.route(near, FAR, hop, 2, "")?;
            chain.route(far, EVERYTHING, hop, 1, "")?;
        }
        for host in &chain.hosts {
            lift_limits(host)?;
        }
        Ok(chain)
    }
}

impl Chain {
    pub fn host(&self, hop: usize) -> &Host {
        &self.hosts[hop - 1]
    }

    /// The IPv4 and IPv6 address that a hop answers from.
    pub fn addresses(&self, hop: usize) -> [String; 2] {
        let number = self.number;
        if hop == 1 { [format!("100.64.{number}.1"), format!("2001:db8:f{number}::1")] } else { self.ends(hop, 2) }
    }

    /// They hold the addresses of all hops but the first. The provider can announce them.
    pub fn prefixes(&self) -> [String; 2] {
        [format!("100.{}.0.0/16", 80 + self.number), format!("2001:db8:d{}::/48", self.number)]
    }

    /// Drops so many percent of the packets for `prefixes` as they come to `hop`, at random. 100 makes a
    /// black hole. It replaces the hop's earlier loss.
    pub fn lose(&self, hop: usize, percent: u8, prefixes: &[&str]) -> anyhow::Result<()> {
        let chance = if percent < 100 { format!("numgen random mod 100 < {percent}") } else { String::new() };
        let rule = |prefix: &&str| {
            format!("{} daddr {prefix} {chance} drop\n", if prefix.contains(':') { "ip6" } else { "ip" })
        };
        filter(self.host(hop), "loss", "prerouting", &prefixes.iter().map(rule).collect::<String>())
    }

    /// From now on the hop sends one "time exceeded" a second in each family, much as Linux does by default.
    /// The kernel's own setting for IPv6 means something else from one version to the next.
    pub fn limit_replies(&self, hop: usize) -> anyhow::Result<()> {
        let rule = |protocol| format!("{protocol} type time-exceeded limit rate over 1/second burst 5 packets drop\n");
        filter(self.host(hop), "replies", "output", &["icmp", "icmpv6"].map(rule).concat())
    }

    /// Gives a hop that is neither the first nor the last a twin, and tells the twin's addresses. The hop
    /// before them picks one by the bytes where ICMP has its checksum, and TCP its destination port.
    pub fn balance(&mut self, lab: &Lab, hop: usize) -> anyhow::Result<[String; 2]> {
        let twin = lab.host()?;
        lift_limits(&twin)?;
        let (before, after) = (self.host(hop - 1), self.host(hop + 1));
        self.wire(TWIN_IN + hop, (before, "to-twin"), (&twin, "customer"))?;
        self.wire(TWIN_OUT + hop, (&twin, "internet"), (after, "from-twin"))?;
        self.route(&twin, EVERYTHING, TWIN_IN + hop, 1, "")?;
        self.route(&twin, FAR, TWIN_OUT + hop, 2, "")?;
        self.route(before, FAR, TWIN_IN + hop, 2, "table 7")?;
        for family in ["-4", "-6"] {
            before.run("ip", &[family, "rule", "add", "fwmark", "7", "table", "7"], "")?;
        }
        filter(before, "balance", "prerouting", "iifname customer @th,24,8 & 1 == 1 meta mark set 7\n")?;
        self.hosts.push(twin);
        Ok(self.ends(TWIN_IN + hop, 2))
    }

    /// `end` is 1 for the end of a network that is nearer the edge, and 2 for the other.
    fn ends(&self, network: usize, end: u8) -> [String; 2] {
        [format!("100.{}.{network}.{end}", 80 + self.number), format!("2001:db8:d{}:{network}::{end}", self.number)]
    }

    fn wire(&self, network: usize, near: (&Host, &str), far: (&Host, &str)) -> anyhow::Result<()> {
        near.0.ip(&format!("link add {} type veth peer name {} netns {}", near.1, far.1, far.0.netns()))?;
        for (end, (host, device)) in [(1, near), (2, far)] {
            let [v4, v6] = self.ends(network, end);
            host.ip(&format!(
                "address add {v4}/24 dev {device}\naddress add {v6}/64 dev {device} nodad\nlink set {device} up"
            ))?;
        }
        Ok(())
    }

    fn route(&self, host: &Host, prefixes: [&str; 2], network: usize, end: u8, table: &str) -> anyhow::Result<()> {
        let routes = prefixes.into_iter().zip(self.ends(network, end));
        host.ip(&routes.map(|(prefix, via)| format!("route add {prefix} via {via} {table}\n")).collect::<String>())
            .map(drop)
    }
}

fn lift_limits(host: &Host) -> anyhow::Result<()> {
    host.sysctl("ipv4/icmp_ratelimit", "0")?;
    host.sysctl("ipv6/icmp/ratelimit", "0")
}

/// Replaces the rules of one of the host's tables.
fn filter(host: &Host, table: &str, hook: &str, rules: &str) -> anyhow::Result<()> {
    let script = format!(
        "add table inet {table}\nflush table inet {table}\n\
         table inet {table} {{\nchain rules {{\ntype filter hook {hook} priority -150\n{rules}}}\n}}\n"
    );
    host.run("nft", &["-f", "-"], &script).map(drop)
}
