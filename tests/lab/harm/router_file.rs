//! What an operator writes into a router's file, in BIRD's words or in FRR's.

use std::path::Path;

use routepilot::lab::{Host, Provider, Router, Software};

use super::network::Pair;

/// What the router does to a provider's path as it arrives.
#[derive(Clone, Copy, Debug)]
pub enum Import {
    /// FRR's `weight` or BIRD's `preference`: it beats any LOCAL_PREF, and no neighbour can see it.
    Weight,
    LocalPref(u32),
    /// The validation state of RFC 8097. FRR sets it only with an RPKI cache, so this is for BIRD.
    RpkiInvalid,
}

/// What BIRD gives the kernel and its iBGP neighbours.
const BIRD_EXPORT: &str = "export where source = RTS_BGP || source = RTS_STATIC;";

pub struct RouterFile {
    software: Software,
    text: String,
    /// For the names and the order of FRR's route-map entries.
    imports: u32,
}

fn version(address: &str) -> u8 {
    if address.contains(':') { 6 } else { 4 }
}

/// How FRR's commands start for the family of `address`.
fn frr_family(address: &str) -> &'static str {
    if address.contains(':') { "ipv6" } else { "ip" }
}

impl RouterFile {
    pub fn new(software: Software, providers: &[&Provider]) -> Self {
        let text = Router::plain_config(software, providers).replace("export where source = RTS_BGP;", BIRD_EXPORT);
        Self { software, text, imports: 0 }
    }

    /// `set_up` is the part for routepilot.
    pub fn start(&self, host: &Host, directory: &Path, set_up: &str) -> anyhow::Result<Router> {
        Router::start_from(self.software, host, directory, &format!("{}{set_up}", self.text))
    }

    pub fn append(&mut self, text: &str) {
        self.text += text;
        self.text += "\n";
    }

    /// A line of FRR's, in the address family of `address`.
    fn append_in_family(&mut self, address: &str, line: &str) {
        let family = format!("address-family ipv{} unicast", version(address));
        self.append(&format!("router bgp 65000\n {family}\n  {line}\n exit-address-family\nexit"));
    }

    fn replace(&mut self, piece: &str, replacement: &str) {
        assert!(self.text.contains(piece), "no `{piece}` in:\n{}", self.text);
        self.text = self.text.replace(piece, replacement);
    }

    pub fn add_static(&mut self, prefix: &str, gateway: &str) {
        self.append(&match self.software {
            Software::Bird => format!("protocol static {{ ipv{}; route {prefix} via {gateway}; }}", version(prefix)),
            Software::Frr => format!("{} route {prefix} {gateway}", frr_family(prefix)),
        });
    }

    /// For FRR: a route that loses to eBGP's distance of 20, but beats iBGP's 200.
    pub fn add_floating_static(&mut self, prefix: &str, gateway: &str) {
        self.append(&format!("{} route {prefix} {gateway} 150", frr_family(prefix)));
    }

    /// Announces a static route to the providers, which the lab's BIRD does anyway.
    pub fn originate(&mut self, prefix: &str) {
        if self.software == Software::Frr {
            self.append_in_family(prefix, &format!("network {prefix}"));
        }
    }

    /// An iBGP neighbour at the other end of a cable, with next-hop-self.
    pub fn add_ibgp(&mut self, neighbour: &Pair) {
        for address in neighbour {
            match self.software {
                Software::Bird => self.append(&format!(
                    "protocol bgp {{
                         local as 65000; neighbor {address} as 65000; direct;
                         connect delay time 1; connect retry time 1; error wait time 1, 1;
                         ipv{} {{ import all; {BIRD_EXPORT} next hop self; }};
                     }}",
                    version(address)
                )),
                Software::Frr => {
                    self.append(&format!(
                        "router bgp 65000\n neighbor {address} remote-as 65000\n neighbor {address} timers connect 1\nexit"
                    ));
                    self.append_in_family(address, &format!("neighbor {address} activate"));
                    self.append_in_family(address, &format!("neighbor {address} next-hop-self force"));
                }
            }
        }
    }

    /// Accepts paths that hold the site's own AS from the provider at `peer`.
    pub fn allow_own_as(&mut self, peer: &str) {
        match self.software {
            Software::Bird => {
                self.replace(&format!("neighbor {peer} "), &format!("allow local as 1; neighbor {peer} "))
            }
            Software::Frr => self.append_in_family(peer, &format!("neighbor {peer} allowas-in 1")),
        }
    }

    /// Peers with `loopback`, behind `gateway`, instead. Call it before anything else names that peer.
    pub fn go_multihop(&mut self, gateway: &str, loopback: &str) {
        let peer = format!("neighbor {gateway} ");
        match self.software {
            Software::Bird => self.replace(&peer, &format!("multihop 2; neighbor {loopback} ")),
            Software::Frr => {
                self.replace(&peer, &format!("neighbor {loopback} "));
                self.append(&format!("router bgp 65000\n neighbor {loopback} ebgp-multihop 2\nexit"));
            }
        }
        let length = if version(loopback) == 4 { 32 } else { 128 };
        self.add_static(&format!("{loopback}/{length}"), gateway);
    }

    /// Applies `import` to the path to `prefix` from the provider at `peer`.
    pub fn on_import(&mut self, peer: &str, prefix: &str, import: Import) {
        match self.software {
            Software::Bird => self.on_bird_import(peer, prefix, import),
            Software::Frr => self.on_frr_import(peer, prefix, import),
        }
    }

    fn on_bird_import(&mut self, peer: &str, prefix: &str, import: Import) {
        let statement = match import {
            Import::Weight => "preference = 110".to_owned(),
            Import::LocalPref(value) => format!("bgp_local_pref = {value}"),
            Import::RpkiInvalid => "bgp_ext_community.add((generic, 0x43000000, 2))".to_owned(),
        };
        let neighbour = format!("neighbor {peer} ");
        let session = self.text.lines().find(|line| line.contains(&neighbour)).expect("a provider").to_owned();
        let filtered = session
            .replace("import all;", "import filter { accept; };")
            .replace("accept;", &format!("if net = {prefix} then {statement}; accept;"));
        self.replace(&session, &filtered);
    }

    fn on_frr_import(&mut self, peer: &str, prefix: &str, import: Import) {
        let setting = match import {
            Import::Weight => "weight 100".to_owned(),
            Import::LocalPref(value) => format!("local-preference {value}"),
            Import::RpkiInvalid => panic!("FRR cannot set a validation state by hand"),
        };
        self.imports += 1;
        let entry = self.imports;
        let family = frr_family(prefix);
        // The last entry lets every other path through.
        self.append(&format!(
            "{family} prefix-list only-{entry} seq 1 permit {prefix}
route-map from-{peer} permit {entry}
 match {family} address prefix-list only-{entry}
 set {setting}
exit
route-map from-{peer} permit 65535
exit"
        ));
        self.append_in_family(peer, &format!("neighbor {peer} route-map from-{peer} in"));
    }
}
