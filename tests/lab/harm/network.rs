//! Addresses, cables and filters. Everything comes as a pair: IPv4, then IPv6.

use std::net::SocketAddr;

use routepilot::lab::{Conversation, Host, Lab, first_host};

use crate::Outcome;

pub type Pair = [String; 2];

/// The network of the lab's `customer`.
pub const LAN: [&str; 2] = ["203.0.113.0/24", "2001:db8:ffff::/64"];
/// The site's second block, from which its cables are numbered.
pub const BACKBONE: [&str; 2] = ["192.0.2.0/24", "2001:db8:fffe::/48"];
pub const EVERYWHERE: [&str; 2] = ["0.0.0.0/0", "::/0"];
/// The traffic class bytes of best effort and of voice.
pub const BEST_EFFORT: u32 = 0;
pub const EF: u32 = 46 << 2;

/// A prefix of each family among the far hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefixes(u8);

impl Prefixes {
    /// Only even numbers are used, so that a cover holds no other prefix.
    pub fn nth(index: usize) -> Self {
        Self(u8::try_from(2 * index + 2).expect("a site has few destinations"))
    }

    pub fn both(self) -> Pair {
        [format!("198.18.{}.0/24", self.0), format!("2001:db8:{}::/48", self.0)]
    }

    /// The prefixes that are one bit shorter.
    pub fn covers(self) -> Pair {
        [format!("198.18.{}.0/23", self.0), format!("2001:db8:{}::/47", self.0)]
    }

    /// An IPv4 address inside that is no probe's target.
    pub fn spare_address(self) -> String {
        format!("198.18.{}.200", self.0)
    }
}

/// A cable between two hosts.
pub struct Cable {
    pub networks: Pair,
    pub near: Pair,
    pub far: Pair,
}

impl Cable {
    /// Each host comes with the name of its new interface. `number` is from 1 to 31.
    pub fn lay(number: u8, near: (&Host, &str), far: (&Host, &str)) -> anyhow::Result<Self> {
        let addresses =
            |host: u8| [format!("192.0.2.{}", 8 * number + host), format!("2001:db8:fffe:{number}::{host}")];
        near.0.ip(&format!("link add {} type veth peer name {} netns {}", near.1, far.1, far.0.netns()))?;
        for ((host, device), [v4, v6]) in [(near, addresses(1)), (far, addresses(2))] {
            host.ip(&format!(
                "address add {v4}/29 dev {device}
                 address add {v6}/64 dev {device}
                 link set {device} up"
            ))?;
        }
        let networks = [format!("192.0.2.{}/29", 8 * number), format!("2001:db8:fffe:{number}::/64")];
        Ok(Self { networks, near: addresses(1), far: addresses(2) })
    }
}

/// Adds a kernel route of each family. `options` follow the gateway.
pub fn route(host: &Host, prefixes: &[impl AsRef<str>; 2], gateways: &Pair, options: &str) -> Outcome {
    for (prefix, gateway) in prefixes.iter().zip(gateways) {
        host.ip(&format!("route add {} via {gateway} {options}", prefix.as_ref()))?;
    }
    Ok(())
}

/// Runs `ip rule` for each family. `LAN` in `words` stands for that family's LAN.
pub fn rule(host: &Host, words: &str) -> Outcome {
    for (family, lan) in ["-4", "-6"].into_iter().zip(LAN) {
        host.run("ip", &[family, "-batch", "-"], &format!("rule {}", words.replace("LAN", lan)))?;
    }
    Ok(())
}

/// Makes the far hosts' answers to [`BACKBONE`] return as those to the LAN do.
pub fn route_backbone(lab: &Lab) -> Outcome {
    for provider in ["a", "b"].map(|link| lab.provider(link)) {
        route(&provider.host, &BACKBONE, &provider.addresses(2), "")?;
    }
    for block in BACKBONE {
        lab.far.ip(&format!("route add {block} dev from-b"))?;
    }
    Ok(())
}

/// The interface by which `host` sends its own packets to `prefix`; none if it discards them.
pub fn device_toward(host: &Host, prefix: &str) -> Option<String> {
    let route = host.route_toward(&first_host(prefix))?;
    route.split_whitespace().skip_while(|word| *word != "dev").nth(1).map(str::to_owned)
}

/// Has a provider drop the packets to `prefix` that match `condition`, in the words of nftables.
/// `FAMILY` there stands for `ip` or `ip6`.
pub fn drop_at(lab: &Lab, link: &str, prefix: &str, condition: &str) -> Outcome {
    let family = if prefix.contains(':') { "ip6" } else { "ip" };
    let table = format!(
        "table {family} provider {{
             chain forward {{
                 type filter hook forward priority 0
                 {family} daddr {prefix} {} drop
             }}
         }}\n",
        condition.replace("FAMILY", family)
    );
    lab.provider(link).host.run("nft", &["-f", "-"], &table).map(drop)
}

/// `client` talks to `server`, at the first host of `prefix`. Port 0 is any port.
pub fn converse(client: &Host, server: &Host, prefix: &str, port: u16, class: u32) -> anyhow::Result<Conversation> {
    Conversation::start(client, server, SocketAddr::new(first_host(prefix).parse()?, port), class)
}
