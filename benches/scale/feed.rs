//! A BGP peer that sends a prepared table, and notes when each override comes back.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use routepilot::lab::{Host, wait_until};

pub const PORT: u16 = 1_179;

fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// A route by link 1 or 2, the first with the shorter AS path. `nlri` holds prefixes in wire form,
/// and `set` makes the attributes differ from all others'.
pub fn update(link: u8, set: u32, v6: bool, nlri: &[Vec<u8>]) -> Vec<u8> {
    let hops = [65_000 + u32::from(link), 1_000 + set % 977, 100_000 + set, 64_999];
    let hops: Vec<u8> = hops[..2 + usize::from(link)].iter().flat_map(|asn| asn.to_be_bytes()).collect();
    let prefixes: Vec<u8> = nlri.iter().flat_map(|prefix| [&[0, 0, 0, link][..], prefix].concat()).collect();
    let mut attributes =
        [&[0x40, 1, 1, 0, 0x40, 2, hops.len() as u8 + 2, 2, 2 + link][..], &hops, &[0x40, 5, 4, 0, 0, 0, 100]].concat();
    attributes.extend([0xc0, 8, 8, 0xfd, 0xe8 + link, 0, 7, 0xfd, 0xe8 + link, 1, set as u8]);
    if v6 {
        let next_hop = [0x20, 1, 0xd, 0xb8, 0, 0xf0 + link, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
        attributes
            .extend([&[0x80, 14, 21 + prefixes.len() as u8, 0, 2, 1, 16][..], &next_hop, &[0], &prefixes].concat());
    } else {
        attributes.extend([0x40, 3, 4, 100, 64, link, 1]);
    }
    frame(
        2,
        &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), &attributes, if v6 { &[] } else { &prefixes }]
            .concat(),
    )
}

/// The paths in a full table.
pub const TABLE_PATHS: u64 = 2_500_000;
/// The prefixes of a full table come in groups that have the same attributes.
const GROUPS: u32 = 250_000;
const IPV4_GROUPS: u32 = 200_000;
pub const GROUP_SIZE: u32 = 5;
/// Has no factor in common with `GROUPS`, so that its multiples reach every group once.
const SCATTER: u64 = 100_003;

/// 1,000,000 IPv4 and 250,000 IPv6 prefixes by both links, five to an attribute set, in scattered
/// order. Another `generation` has the same prefixes with other attributes. `per_update` is 5 or 1:
/// with 1, the table takes five passes, so the UPDATEs that have the same attributes are far apart.
pub fn full_table(generation: u32, per_update: u32) -> Vec<u8> {
    let v4 = |n: u32| [&[24][..], &((1 << 16) + n * 7).to_be_bytes()[1..]].concat();
    let v6 = |n: u32| [&[48, 0x24, 0][..], &(n * 61).to_be_bytes()].concat();
    let mut table = Vec::new();
    for pass in 0..GROUP_SIZE / per_update {
        for step in 0..u64::from(GROUPS) {
            let group = (step * SCATTER % u64::from(GROUPS)) as u32;
            let is_v6 = group >= IPV4_GROUPS;
            let first = group % IPV4_GROUPS * GROUP_SIZE + pass * per_update;
            let nlri: Vec<_> = (first..first + per_update).map(|n| if is_v6 { v6(n) } else { v4(n) }).collect();
            for link in [1, 2] {
                table.extend(update(link, group + generation * GROUPS, is_v6, &nlri));
            }
        }
    }
    table
}

pub fn end_of_rib() -> Vec<u8> {
    [frame(2, &[0; 4]), frame(2, &[0, 0, 0, 6, 0x80, 15, 3, 0, 2, 1])].concat()
}

/// The last address in each UPDATE that came back, and when. The destinations are all /32s.
type Heard = Arc<Mutex<Vec<(Ipv4Addr, SystemTime)>>>;

pub struct Feed {
    stream: Arc<Mutex<TcpStream>>,
    pub heard: Heard,
}

pub fn listen(host: &Host) -> Result<TcpListener> {
    let listener = host.enter(|| Ok(TcpListener::bind(("203.0.113.1", PORT))?))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

impl Feed {
    pub fn accept(listener: &TcpListener) -> Result<Self> {
        let mut accepted = None;
        wait_until("the peer connects", Duration::from_secs(60), || {
            accepted = listener.accept().ok();
            accepted.is_some()
        })?;
        let (stream, _) = accepted.expect("it has connected");
        let mut reader = std::io::BufReader::new(stream.try_clone()?);
        let heard = Heard::default();
        let feed = Self { stream: Arc::new(Mutex::new(stream)), heard: Arc::clone(&heard) };
        let capabilities = [1, 4, 0, 1, 0, 1, 1, 4, 0, 2, 0, 1, 65, 4, 0, 0, 0xfd, 0xe8, 69, 8, 0, 1, 1, 2, 0, 2, 1, 2];
        feed.send(
            &[frame(1, &[&[4, 0xfd, 0xe8, 0, 9, 9, 9, 9, 9, 30, 2, 28][..], &capabilities].concat()), frame(4, &[])]
                .concat(),
        )?;
        std::thread::spawn(move || -> std::io::Result<()> {
            let mut header = [0; 19];
            while reader.read_exact(&mut header).is_ok() {
                let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - 19];
                reader.read_exact(&mut body)?;
                // A withdrawal ends in its empty list of attributes.
                let prefix = if body.starts_with(&[0, 0]) { &body[..] } else { &body[..body.len().saturating_sub(2)] };
                if let (2, Some(address)) = (header[18], prefix.last_chunk::<4>()) {
                    heard.lock().unwrap().push((Ipv4Addr::from(*address), SystemTime::now()));
                }
            }
            Ok(())
        });
        let keeper = Arc::clone(&feed.stream);
        std::thread::spawn(move || {
            while keeper.lock().unwrap().write_all(&frame(4, &[])).is_ok() {
                std::thread::sleep(Duration::from_secs(2));
            }
        });
        Ok(feed)
    }

    pub fn send(&self, messages: &[u8]) -> Result<()> {
        Ok(self.stream.lock().unwrap().write_all(messages)?)
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let _ = self.stream.lock().unwrap().shutdown(Shutdown::Both);
    }
}
