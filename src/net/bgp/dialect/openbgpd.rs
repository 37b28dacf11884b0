//! OpenBGPD's `bgpd.conf`.

use super::{Peering, when};
use crate::config::Attribute;

pub fn write(&Peering { bgp, router, neighbour, .. }: &Peering<'_>) -> String {
    let (asn, address) = (bgp.asn, router.address);
    let port = format!(
        "# With this line bgpd listens only where it is told: list its other addresses too.\nlisten on {address} port {}\n",
        router.port
    );
    let med = when(bgp.steer_by == Attribute::Med, "rde med compare always\n");
    let password =
        router.password.as_ref().map(|key| format!("    tcp md5sig password \"{key}\"\n")).unwrap_or_default();
    format!(
        "\
# routepilot: add this to bgpd.conf on {address}, then run `bgpctl reload`.
{}{med}
neighbor {neighbour} {{
    descr \"routepilot\"
    remote-as {asn}
    passive
    route-reflector
    enforce local-as no
    announce IPv4 unicast
    announce IPv6 unicast
    announce add-path send all
{password}}}

# These must come before any `deny quick` that would match.
allow quick from {neighbour}
allow quick to {neighbour}
",
        when(router.port != 179, &port)
    )
}
