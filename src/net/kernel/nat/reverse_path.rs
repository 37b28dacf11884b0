//! Has a strict `rp_filter` look at the packet's mark, so that a reply may come by a kept connection's link.
//!
//! Any value but 0 turns `src_valid_mark` on. We write our protocol number, which tells `cleanup`
//! that the setting was ours. It is written by netlink, as the unit's sandbox makes `/proc/sys` read-only.

use std::{fs, io};

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{AfSpecInet, AfSpecUnspec, LinkAttribute, LinkMessage};
use rtnetlink::packet_core::{DefaultNla, Emitable, NLA_F_NESTED};

use crate::config::Kernel;
use crate::net::kernel::survey::client::Netlink;

const SETTINGS: &str = "/proc/sys/net/ipv4/conf";
/// From `linux/if_link.h` and `linux/ip.h`.
const IFLA_INET_CONF: u16 = 1;
const IPV4_DEVCONF_SRC_VMARK: u16 = 24;

/// Turns it on for `wanted`, and off wherever else we had turned it on.
pub fn set(routing: &mut Netlink, numbers: Kernel, wanted: &[&str]) -> io::Result<()> {
    let ours = u32::from(numbers.protocol);
    for entry in fs::read_dir(SETTINGS)?.flatten() {
        let Ok(interface) = entry.file_name().into_string() else { continue };
        let Ok(text) = fs::read_to_string(entry.path().join("src_valid_mark")) else { continue };
        let is_wanted = wanted.contains(&interface.as_str());
        match text.trim().parse::<u32>() {
            Ok(0) if is_wanted => write(routing, interface, ours)?,
            Ok(value) if value == ours && !is_wanted => write(routing, interface, 0)?,
            _ => {}
        }
    }
    Ok(())
}

fn write(routing: &mut Netlink, interface: String, value: u32) -> io::Result<()> {
    // The library's own request leaves out a value of 0.
    let setting = DefaultNla::new(IPV4_DEVCONF_SRC_VMARK, value.to_ne_bytes().to_vec());
    let mut bytes = vec![0; setting.buffer_len()];
    setting.emit(&mut bytes);
    let settings = AfSpecInet::Other(DefaultNla::new(IFLA_INET_CONF | NLA_F_NESTED, bytes));
    let mut request = LinkMessage::default();
    request.attributes.push(LinkAttribute::IfName(interface));
    request.attributes.push(LinkAttribute::AfSpecUnspec(vec![AfSpecUnspec::Inet(vec![settings])]));
    match routing.execute(RouteNetlinkMessage::SetLink(request), 0) {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(()),
        outcome => outcome,
    }
}
