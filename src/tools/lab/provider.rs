//! A transit provider: a link to the edge, a BIRD that announces routes over it, and a relay to
//! the far hosts.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use anyhow::Context;
use ipnet::IpNet;

use super::host::{Host, World};
use super::relay::{Impairment, Relay};
use super::router::Bird;
use crate::net::sys;

pub struct Provider {
    pub name: String,
    pub host: Host,
    number: u8,
    /// Each prefix, with how often our AS is prepended to its path.
    routes: Mutex<BTreeMap<IpNet, u8>>,
    /// Pieces of its BIRD's file, each with the text that replaces it.
    amendments: Mutex<Vec<(String, String)>>,
    bird: Option<Bird>,
    relay: Relay,
}

impl Provider {
    /// Provider 1 is called `a`, has AS 65001, and shares 100.64.1.0/24 and 2001:db8:f1::/64 with the edge.
    pub(super) fn build(
        number: u8,
        world: &World,
        edge: &Host,
        far: &Host,
        bird_directory: Option<&Path>,
        prefixes: &[IpNet],
    ) -> anyhow::Result<Self> {
        let (name, host) = (char::from(b'a' + number - 1).to_string(), world.host()?);
        let tun = |on: &Host, name: &str| {
            on.enter(|| sys::open_tun(name).context("the lab cannot create a TUN device at /dev/net/tun"))
        };
        let relay = Relay::start(tun(&host, "internet")?, tun(far, &format!("from-{name}"))?, number.into())?;
        host.ip("link set internet up txqueuelen 10000
                 route add 198.18.0.0/15 dev internet
                 route add 2001:db8::/41 dev internet")?;
        // Traffic to the site's own prefix returns by the provider built last.
        far.ip(&format!(
            "link set from-{name} up txqueuelen 10000
             route add 100.64.{number}.0/24 dev from-{name}
             route add 2001:db8:f{number}::/64 dev from-{name}
             route replace 203.0.113.0/24 dev from-{name}
             route replace 2001:db8:ffff::/64 dev from-{name}"
        ))?;
        let routes = prefixes.iter().map(|prefix| (*prefix, number - 1)).collect();
        let start =
            |within: &Path| Bird::start(&host, &within.join(format!("provider-{name}")), &config(number, &routes));
        let bird = bird_directory.map(start).transpose()?;
        let provider =
            Self { name, host, number, routes: Mutex::new(routes), amendments: Mutex::default(), bird, relay };
        provider.plug_into(edge)?;
        Ok(provider)
    }

    /// Creates the link to `edge`, where it is called `wan-NAME`.
    pub fn plug_into(&self, edge: &Host) -> anyhow::Result<()> {
        let (name, [own4, own6], [edge4, edge6]) = (&self.name, self.addresses(1), self.addresses(2));
        edge.ip(&format!(
            "link add wan-{name} type veth peer name customer netns {}
             address add {edge4}/24 dev wan-{name}
             address add {edge6}/64 dev wan-{name}
             link set wan-{name} up",
            self.host.netns()
        ))?;
        self.host.ip(&format!(
            "address add {own4}/24 dev customer
             address add {own6}/64 dev customer
             link set customer up
             route add 203.0.113.0/24 via {edge4}
             route add 2001:db8:ffff::/64 via {edge6}"
        ))?;
        Ok(())
    }

    fn bird(&self) -> anyhow::Result<&Bird> {
        self.bird.as_ref().context("this lab has no BGP")
    }

    pub fn asn(&self) -> u32 {
        65_000 + u32::from(self.number)
    }

    /// The IPv4 and IPv6 address of a host on the link: 1 is the provider, and 2 the edge.
    pub fn addresses(&self, host: u8) -> [String; 2] {
        addresses(self.number, host)
    }

    /// Applies to `prefix` and everything inside it, from the next packet on.
    pub fn impair(&self, prefix: &str, impairment: Impairment) -> anyhow::Result<()> {
        self.relay.impair(prefix.parse()?, impairment);
        Ok(())
    }

    /// Drops all that it should forward, in both directions, while its link and its BGP stay up.
    pub fn set_forwarding(&self, forwards: bool) -> anyhow::Result<()> {
        let verb = if forwards { "del" } else { "add" };
        for family in ["-4", "-6"] {
            // The last is there only in a lab with a router beyond the providers.
            let rules = ["customer", "internet", "world"].map(|port| format!("rule {verb} iif {port} blackhole\n"));
            self.host.run("ip", &[family, "-batch", "-"], &rules.concat())?;
        }
        Ok(())
    }

    pub fn announce(&self, prefix: &str, prepends: u8) -> anyhow::Result<()> {
        self.change_route(prefix, Some(prepends))
    }

    pub fn withdraw(&self, prefix: &str) -> anyhow::Result<()> {
        self.change_route(prefix, None)
    }

    /// Each prefix that it announces, with its number of prepends.
    pub(super) fn offers(&self) -> BTreeMap<IpNet, u8> {
        self.routes.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn change_route(&self, prefix: &str, prepends: Option<u8>) -> anyhow::Result<()> {
        let mut routes = self.routes.lock().unwrap_or_else(PoisonError::into_inner);
        match prepends {
            Some(count) => routes.insert(prefix.parse()?, count),
            None => routes.remove(&prefix.parse()?),
        };
        drop(routes);
        self.reconfigure()
    }

    pub(super) fn amend(&self, piece: &str, replacement: &str) -> anyhow::Result<()> {
        let amendment = (piece.to_owned(), replacement.to_owned());
        self.amendments.lock().unwrap_or_else(PoisonError::into_inner).push(amendment);
        self.reconfigure()
    }

    fn reconfigure(&self) -> anyhow::Result<()> {
        let mut text = config(self.number, &self.offers());
        for (piece, replacement) in self.amendments.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            text = text.replace(piece, replacement);
        }
        self.bird()?.reconfigure(&text)
    }

    /// Applies `statement`, in BIRD's filter language, to its path to `prefix` from now on.
    pub fn tag(&self, prefix: &str, statement: &str) -> anyhow::Result<()> {
        let export = "then reject;";
        self.amend(export, &format!("{export} if net = {prefix} then {statement};"))
    }

    /// Peers from these addresses on its loopback interface, which become its paths' next hops.
    pub fn go_multihop(&self, loopbacks: [&str; 2]) -> anyhow::Result<()> {
        let asn = self.asn();
        for (loopback, edge) in loopbacks.into_iter().zip(self.addresses(2)) {
            self.host.ip(&format!("address add {loopback} dev lo"))?;
            self.amend(
                &format!("local as {asn}; neighbor {edge} "),
                &format!("local {loopback} as {asn}; multihop 2; neighbor {edge} "),
            )?;
        }
        Ok(())
    }

    /// Peers from fe80::1, which it makes known by router advertisements, as FRR's `neighbor NAME interface`
    /// needs. Its paths keep their global next hop.
    pub fn go_unnumbered(&self, edge: &Host) -> anyhow::Result<()> {
        self.go_link_local(edge)?;
        let [own, edges] = [1, 2].map(|host| self.addresses(host)[1].clone());
        self.host.ip(&format!("address add {own}/64 dev customer"))?;
        edge.ip(&format!("address add {edges}/64 dev wan-{}", self.name))?;
        self.amend("ipv6 { import", &format!("ipv6 {{ next hop address {own}; import"))?;
        let device = "protocol device {}";
        // These are the shortest intervals that RFC 4861 allows.
        let advertiser = "protocol radv { interface \"customer\" { min ra interval 3; max ra interval 4; }; }";
        self.amend(device, &format!("{device}\n{advertiser}"))
    }

    /// Leaves the link no IPv6 address but fe80::1 here and fe80::2 on `edge`, and peers over those.
    pub fn go_link_local(&self, edge: &Host) -> anyhow::Result<()> {
        for (host, device, number) in [(&self.host, "customer".to_owned(), 1), (edge, format!("wan-{}", self.name), 2)]
        {
            host.run("ip", &["-6", "address", "flush", "dev", &device], "")?;
            host.ip(&format!("address add fe80::{number}/64 dev {device}"))?;
        }
        self.host.ip("route replace 2001:db8:ffff::/64 via fe80::2 dev customer")?;
        self.amend(&self.addresses(2)[1], "fe80::2 % customer")
    }

    /// Ends its IPv4 session, and announces those routes on the IPv6 one, with an IPv6 next hop (RFC 8950).
    pub fn send_ipv4_over_ipv6(&self) -> anyhow::Result<()> {
        self.amend("protocol bgp edge4 {", "protocol bgp edge4 { disabled;")?;
        let channel = "ipv4 { extended next hop; import all; export where source = RTS_STATIC; };";
        self.amend("protocol bgp edge6 {", &format!("protocol bgp edge6 {{ enable extended messages; {channel}"))
    }

    /// The routes that the edge has announced to this provider, with their attributes.
    pub fn learned(&self) -> anyhow::Result<String> {
        self.bird()?.ask("show route all where source = RTS_BGP")
    }
}

fn addresses(number: u8, host: u8) -> [String; 2] {
    [format!("100.64.{number}.{host}"), format!("2001:db8:f{number}::{host}")]
}

fn config(number: u8, routes: &BTreeMap<IpNet, u8>) -> String {
    let asn = 65_000 + u32::from(number);
    let mut text = format!("router id 100.64.{number}.1;\nprotocol device {{}}\n");
    for (version, edge) in [4, 6].into_iter().zip(addresses(number, 2)) {
        text += &format!("protocol static origin{version} {{\n ipv{version};\n");
        for (prefix, prepends) in routes.iter().filter(|(prefix, _)| prefix.addr().is_ipv4() == (version == 4)) {
            let path = format!("bgp_path.prepend({asn}); ").repeat((*prepends).into());
            text += &format!(" route {prefix} blackhole {{ bgp_community.add(({asn}, 7)); {path}}};\n");
        }
        text += &format!(
            "}}
protocol bgp edge{version} {{
 local as {asn}; neighbor {edge} as 65000;
 connect delay time 1; connect retry time 1; error wait time 1, 1; graceful restart off;
 ipv{version} {{ import all; export filter {{ if source != RTS_STATIC then reject; bgp_med = 500; accept; }}; }};
}}
"
        );
    }
    text
}
