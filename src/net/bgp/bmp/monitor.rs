//! Turns a BMP stream into the UPDATEs that a router with ADD-PATH would have sent, without I/O.
//! Each of the router's peers gets a path identifier.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;

use crate::base::units::PerFamily;
use crate::engine::routes::{Capabilities, Nlri, OWN_BMP_PATH, Update};
use crate::net::bgp::wire::Kind;

/// Room for an extended BGP message (RFC 8654), or for two in a Peer Up.
const MAX_MESSAGE: usize = 256 << 10;
const MAX_PEERS: usize = 1_024;
/// Withdrawals in one UPDATE when a peer goes down, so that the loop is never held up for long.
const CHUNK: usize = 1_000;

/// It belongs to no link, so a path that has it is a foreign exit.
const UNKNOWN_NEXT_HOP: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

const HEADER: usize = 6;
const PEER_HEADER: usize = 42;
/// The local address and the two ports, which come before the OPEN messages.
const PEER_UP_ADDRESSES: usize = 20;
const BGP_HEADER: usize = 19;
const ROUTE_MONITORING: u8 = 0;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const TERMINATION: u8 = 5;
const GLOBAL_PEER: u8 = 0;
const IPV6_PEER: u8 = 0x80;
const POST_POLICY: u8 = 0x40;
const TWO_BYTE_AS: u8 = 0x20;
/// RFC 8671.
const ADJ_RIB_OUT: u8 = 0x10;

/// Peers on different interfaces may share a link-local address, and BMP names no interface.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PeerKey {
    address: [u8; 16],
    asn: u32,
    identifier: Ipv4Addr,
}

struct Peer {
    path_id: u32,
    prefixes: BTreeSet<IpNet>,
}

pub struct Monitor {
    asn: u32,
    identifier: Ipv4Addr,
    max_paths: usize,
    /// Less than one message.
    partial: Vec<u8>,
    peers: HashMap<PeerKey, Peer>,
    paths: usize,
    has_routes: bool,
}

impl Monitor {
    /// `asn` and `identifier` are those of our own iBGP session.
    pub fn new(asn: u32, identifier: Ipv4Addr, max_paths: usize) -> Self {
        Self { asn, identifier, max_paths, partial: Vec::new(), peers: HashMap::new(), paths: 0, has_routes: false }
    }

    /// Whether any post-policy route monitoring has come.
    pub fn has_routes(&self) -> bool {
        self.has_routes
    }

    /// Takes the next bytes of the stream. After an error, the view is incomplete for good.
    pub fn feed(&mut self, bytes: &[u8]) -> anyhow::Result<Vec<Update>> {
        let mut stream = std::mem::take(&mut self.partial);
        stream.extend(bytes);
        let mut used = 0;
        let mut updates = Vec::new();
        while let Some(&[version, a, b, c, d, kind]) = stream[used..].first_chunk::<HEADER>() {
            ensure!(version == 3, "version {version} is not supported, only 3");
            let length = u32::from_be_bytes([a, b, c, d]) as usize;
            ensure!(length >= HEADER, "a message is shorter than its header");
            ensure!(length <= MAX_MESSAGE, "a message of {length} bytes is over the limit of {MAX_MESSAGE}");
            let Some(body) = stream.get(used + HEADER..used + length) else { break };
            match kind {
                ROUTE_MONITORING | PEER_DOWN | PEER_UP => self.on_peer_message(kind, body, &mut updates)?,
                TERMINATION => bail!("the router ended the session"),
                _ => {}
            }
            used += length;
        }
        stream.drain(..used);
        self.partial = stream;
        Ok(updates)
    }

    fn on_peer_message(&mut self, kind: u8, body: &[u8], updates: &mut Vec<Update>) -> anyhow::Result<()> {
        let (header, rest) = body.split_first_chunk::<PEER_HEADER>().context("a per-peer header is cut short")?;
        let flags = header[1];
        let word = |at: usize| u32::from_be_bytes(std::array::from_fn(|index| header[at + index]));
        let key = PeerKey {
            address: std::array::from_fn(|index| header[10 + index]),
            asn: word(26),
            identifier: word(30).into(),
        };
        let internal = key.asn == self.asn;
        let own = internal && key.identifier == self.identifier;
        if header[0] != GLOBAL_PEER {
            return Ok(());
        }
        if kind != ROUTE_MONITORING {
            let several = kind == PEER_UP && !own && negotiated_add_path(rest);
            ensure!(!several, "a peer sends the router several paths by ADD-PATH, which is not supported");
            // A peer that comes up starts afresh, whether or not we heard of its going down.
            return self.forget(key, updates);
        }
        if flags & (POST_POLICY | ADJ_RIB_OUT) != POST_POLICY {
            return Ok(());
        }
        ensure!(flags & TWO_BYTE_AS == 0, "AS paths with 2-byte numbers are not supported");
        self.has_routes = true;
        let plain = Capabilities { families: PerFamily([true; 2]), ..Capabilities::default() };
        let message = bgp_message(rest, Kind::Update).context("route monitoring holds no whole UPDATE")?.0;
        // FRR leaves out the IPv6 next hop of an IPv4 route.
        let implied = (flags & IPV6_PEER != 0).then_some(UNKNOWN_NEXT_HOP);
        let mut update = match Update::parse_with_next_hop(message, &plain, implied) {
            Ok(update) => update,
            // The view is whole without our own overrides.
            Err(_) if own => return Ok(()),
            Err(_) => bail!("route monitoring holds a malformed UPDATE"),
        };
        if !internal {
            // FRR writes a path as it would send it to that peer, and an override with our own AS is a loop.
            for (path, _) in &mut update.announced {
                path.strip_leading(self.asn);
                // A route server does not put its AS on the path, and is not the next hop either.
                if path.next_hop == UNKNOWN_NEXT_HOP && path.neighbour_as() == Some(key.asn) {
                    path.next_hop = key.address.into();
                }
            }
        } else {
            for (path, _) in &mut update.announced {
                path.originator.get_or_insert(key.identifier);
            }
        }
        self.record(key, own, &mut update)?;
        updates.push(update);
        Ok(())
    }

    /// The known peer that a message is about. A router may have cleared a peer's identifier by the
    /// time that it reports the peer's end.
    fn resolve(&self, key: PeerKey) -> anyhow::Result<PeerKey> {
        let is_link_local = key.address[..2] == [0xfe, 0x80];
        if self.peers.contains_key(&key) || is_link_local && !key.identifier.is_unspecified() {
            return Ok(key);
        }
        let matches = |known: &&PeerKey| known.address == key.address && (!is_link_local || known.asn == key.asn);
        let mut alike = self.peers.keys().filter(matches);
        let found = alike.next().copied().unwrap_or(key);
        ensure!(alike.next().is_none(), "two peers of AS {} share a link-local address, and one went down", key.asn);
        Ok(found)
    }

    fn record(&mut self, key: PeerKey, own: bool, update: &mut Update) -> anyhow::Result<()> {
        let key = self.resolve(key)?;
        if !self.peers.contains_key(&key) {
            ensure!(self.peers.len() < MAX_PEERS, "the router has more than the limit of {MAX_PEERS} peers");
            let taken: BTreeSet<u32> = self.peers.values().map(|peer| peer.path_id).collect();
            let free = (1..=MAX_PEERS as u32).find(|id| !own && !taken.contains(id));
            self.peers.insert(key, Peer { path_id: free.unwrap_or(OWN_BMP_PATH), prefixes: BTreeSet::new() });
        }
        let Some(peer) = self.peers.get_mut(&key) else { return Ok(()) };
        for nlri in &mut update.withdrawn {
            nlri.path_id = peer.path_id;
            self.paths -= usize::from(peer.prefixes.remove(&nlri.prefix));
        }
        for nlri in update.announced.iter_mut().flat_map(|(_, prefixes)| prefixes) {
            nlri.path_id = peer.path_id;
            self.paths += usize::from(peer.prefixes.insert(nlri.prefix));
        }
        ensure!(self.paths <= self.max_paths, "the router has more paths than bgp.max-paths = {}", self.max_paths);
        Ok(())
    }

    fn forget(&mut self, key: PeerKey, updates: &mut Vec<Update>) -> anyhow::Result<()> {
        let Some(Peer { path_id, prefixes }) = self.peers.remove(&self.resolve(key)?) else { return Ok(()) };
        self.paths -= prefixes.len();
        let all: Vec<_> = prefixes.into_iter().map(|prefix| Nlri { prefix, path_id }).collect();
        updates.extend(all.chunks(CHUNK).map(|chunk| Update { withdrawn: chunk.to_vec(), ..Update::default() }));
        Ok(())
    }
}

/// The body of the BGP message that `bytes` begin with, and what follows it.
fn bgp_message(bytes: &[u8], expected: Kind) -> Option<(&[u8], &[u8])> {
    let &[.., high, low, kind] = bytes.first_chunk::<BGP_HEADER>()?;
    let (message, rest) = bytes.split_at_checked(u16::from_be_bytes([high, low]).into())?;
    message.get(BGP_HEADER..).filter(|_| kind == expected as u8).map(|body| (body, rest))
}

/// Routers differ on whether such a peer's prefixes then come with path identifiers, and the two
/// encodings cannot be told apart.
fn negotiated_add_path(peer_up: &[u8]) -> bool {
    let agreed = || {
        let (sent, rest) = bgp_message(peer_up.get(PEER_UP_ADDRESSES..)?, Kind::Open)?;
        let (received, _) = bgp_message(rest, Kind::Open)?;
        Some(Capabilities::offered_in(sent)?.agree(Capabilities::offered_in(received)?))
    };
    agreed().is_some_and(|agreed| agreed.receives_paths != PerFamily::default())
}
