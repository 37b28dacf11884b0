//! An Internet exchange: a peering LAN with a route server, and its members.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use super::router::Bird;
use super::{Host, Lab, Software};

/// The edge's port on it is `wan-ix`.
pub const LANS: [&str; 2] = ["100.64.200.0/24", "2001:db8:fe::/64"];
const ROUTE_SERVER: u8 = 254;
const ROUTE_SERVER_AS: u32 = 64_900;
const EDGE: u8 = 100;

fn addresses(station: u8) -> [String; 2] {
    [format!("100.64.200.{station}"), format!("2001:db8:fe::{station}")]
}

pub struct Exchange {
    route_server: Bird,
    host: Host,
    /// The AS of each member, which also numbers its station.
    members: Vec<u32>,
}

pub struct Member {
    pub addresses: [String; 2],
    asn: u32,
    bird: Bird,
    /// Whether it peers with the edge itself, and not with the route server.
    is_direct: bool,
}

impl Exchange {
    pub fn build(lab: &Lab) -> anyhow::Result<Self> {
        let host = lab.host()?;
        host.ip("link add fabric type veth peer name fabric-peer\nlink set fabric-peer up\nlink set fabric up")?;
        plug_in(&host, &host, "port", ROUTE_SERVER)?;
        plug_in(&host, &lab.edge, "wan-ix", EDGE)?;
        let route_server = Bird::start(&host, &lab.path("route-server"), &route_server_config(&[]))?;
        Ok(Self { route_server, host, members: Vec::new() })
    }

    /// Gives `host` a port, and a BGP speaker in an AS from 65001 to 65099.
    pub fn admit(&mut self, lab: &Lab, host: &Host, asn: u32, is_direct: bool) -> anyhow::Result<Member> {
        plug_in(&self.host, host, "port", station(asn))?;
        if !is_direct {
            self.members.push(asn);
            self.route_server.reconfigure(&route_server_config(&self.members))?;
        }
        let bird = Bird::start(host, &lab.path(&format!("member-{asn}")), &member_config(asn, is_direct, &[]))?;
        Ok(Member { addresses: addresses(station(asn)), asn, bird, is_direct })
    }

    /// The edge's addresses on the LAN.
    pub fn edge_addresses() -> [String; 2] {
        addresses(EDGE)
    }

    /// The sessions with the route server and with direct peers, to add to the edge router's file.
    pub fn edge_config(software: Software, members: &[&Member]) -> String {
        let direct = members.iter().filter(|member| member.is_direct).map(|member| (station(member.asn), member.asn));
        let mut text = String::new();
        for (station, asn) in direct.chain([(ROUTE_SERVER, ROUTE_SERVER_AS)]) {
            for (version, address) in [4, 6].into_iter().zip(addresses(station)) {
                text += &match software {
                    Software::Bird => format!(
                        "protocol bgp ix{station}_{version} {{ local as 65000; neighbor {address} as {asn}; passive;\n \
                         ipv{version} {{ import all; export none; add paths rx; }}; }}\n"
                    ),
                    Software::Frr => format!(
                        "router bgp 65000\n neighbor {address} remote-as {asn}\n neighbor {address} passive\n \
                         address-family ipv{version} unicast\n  neighbor {address} activate\n exit-address-family\nexit\n"
                    ),
                };
            }
        }
        text
    }
}

impl Member {
    /// From now on it announces just these prefixes, each with so many prepends.
    pub fn announce(&self, routes: &[(String, usize)]) -> anyhow::Result<()> {
        self.bird.reconfigure(&member_config(self.asn, self.is_direct, routes))
    }
}

fn station(asn: u32) -> u8 {
    (asn % 100) as u8
}

fn plug_in(fabric: &Host, host: &Host, name: &str, station: u8) -> anyhow::Result<()> {
    let [v4, v6] = addresses(station);
    fabric.ip(&format!("link add name {name} link fabric netns {} type macvlan mode bridge", host.netns()))?;
    host.ip(&format!("address add {v4}/24 dev {name}\naddress add {v6}/64 dev {name} nodad\nlink set {name} up"))?;
    Ok(())
}

const EAGER: &str = "connect delay time 1; connect retry time 1; error wait time 1, 1; graceful restart off;";

fn route_server_config(members: &[u32]) -> String {
    let mut text = format!("router id {};\nprotocol device {{}}\n", addresses(ROUTE_SERVER)[0]);
    for (station, asn) in members.iter().map(|asn| (station(*asn), *asn)).chain([(EDGE, 65_000)]) {
        let (manner, channel) = if station == EDGE {
            (EAGER, "import none; export all; add paths tx;")
        } else {
            ("passive;", "import all; export none;")
        };
        for (version, address) in [4, 6].into_iter().zip(addresses(station)) {
            text += &format!(
                "protocol bgp as{asn}_{version} {{ local as {ROUTE_SERVER_AS}; neighbor {address} as {asn}; rs client; \
                 {manner} ipv{version} {{ {channel} }}; }}\n"
            );
        }
    }
    text
}

fn member_config(asn: u32, is_direct: bool, routes: &[(String, usize)]) -> String {
    let (peer, peer_as) = if is_direct { (EDGE, 65_000) } else { (ROUTE_SERVER, ROUTE_SERVER_AS) };
    let mut text = format!("router id {};\nprotocol device {{}}\n", addresses(station(asn))[0]);
    for (version, address) in [4, 6].into_iter().zip(addresses(peer)) {
        text += &format!("protocol static origin{version} {{ ipv{version};\n");
        for (prefix, prepends) in routes.iter().filter(|(prefix, _)| prefix.contains(':') == (version == 6)) {
            let path = format!("bgp_path.prepend({asn}); ").repeat(*prepends);
            text += &format!(" route {prefix} blackhole {{ bgp_community.add(({asn}, 7)); {path}}};\n");
        }
        // A member that is a provider too has another BIRD on port 179.
        text += &format!(
            "}}\nprotocol bgp peer{version} {{ local port 1179 as {asn}; neighbor {address} as {peer_as}; {EAGER} \
             ipv{version} {{ import none; export all; }}; }}\n"
        );
    }
    text
}

/// The destinations of the packets that reach a member's port. Stops when dropped.
pub struct Capture {
    seen: Arc<Mutex<BTreeSet<IpAddr>>>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Capture {
    pub fn start(member: &Host) -> anyhow::Result<Self> {
        let socket = member.enter(|| {
            let protocol = (libc::ETH_P_ALL as u16).to_be();
            let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(Protocol::from(i32::from(protocol))))?;
            socket.set_read_timeout(Some(Duration::from_millis(50)))?;
            Ok(socket)
        })?;
        let mut capture = Self { seen: Arc::default(), stop: Arc::default(), thread: None };
        let seen = Arc::clone(&capture.seen);
        let stop = Arc::clone(&capture.stop);
        capture.thread = Some(std::thread::spawn(move || {
            let mut packet = [0; 2_048];
            while !stop.load(Ordering::Relaxed) {
                let Ok(length) = (&socket).read(&mut packet) else { continue };
                let Ok(header) = etherparse::IpSlice::from_slice(&packet[..length]) else { continue };
                seen.lock().unwrap_or_else(PoisonError::into_inner).insert(header.destination_addr());
            }
        }));
        Ok(capture)
    }

    /// Those since the last call.
    pub fn take(&self) -> BTreeSet<IpAddr> {
        std::mem::take(&mut self.seen.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
