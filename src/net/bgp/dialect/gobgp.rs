//! GoBGP's `gobgpd.conf`, in TOML.

use super::{Peering, when};
use crate::config::Attribute;
use crate::engine::routes::marker;

pub fn write(&Peering { bgp, router, neighbour, .. }: &Peering<'_>) -> String {
    let (asn, address) = (bgp.asn, router.address);
    let port = format!("# Set `port = {}` in [global.config].\n", router.port);
    let med =
        when(bgp.steer_by == Attribute::Med, "\n[global.route-selection-options.config]\nalways-compare-med = true\n");
    let password = router.password.as_ref().map(|key| format!("auth-password = \"{key}\"\n")).unwrap_or_default();
    let marker = marker(asn).map(|part| part.to_string()).join(":");
    let family = |version: u8| {
        format!(
            "[[neighbors.afi-safis]]
[neighbors.afi-safis.config]
afi-safi-name = \"ipv{version}-unicast\"
[neighbors.afi-safis.add-paths.config]
send-max = 255
"
        )
    };
    format!(
        "\
# routepilot: add this to gobgpd.conf on {address}, then restart gobgpd.
{}{med}
[[neighbors]]
[neighbors.config]
neighbor-address = \"{neighbour}\"
peer-as = {asn}
description = \"routepilot\"
{password}[neighbors.transport.config]
passive-mode = true
[neighbors.route-reflector.config]
route-reflector-client = true
[neighbors.as-path-options.config]
allow-own-as = 10
{}{}
# GoBGP ignores NO_EXPORT, so only this policy keeps overrides from your providers. If the file
# has this table already, put \"routepilot\" first in its export-policy-list.
[global.apply-policy.config]
export-policy-list = [\"routepilot\"]
default-export-policy = \"accept-route\"

[[defined-sets.bgp-defined-sets.large-community-sets]]
large-community-set-name = \"routepilot\"
large-community-list = [\"^{marker}$\"]

[[policy-definitions]]
name = \"routepilot\"
[[policy-definitions.statements]]
name = \"routepilot-keep-overrides\"
[policy-definitions.statements.conditions.bgp-conditions.match-large-community-set]
large-community-set = \"routepilot\"
[policy-definitions.statements.actions]
route-disposition = \"reject-route\"
",
        when(router.port != 179, &port),
        family(4),
        family(6)
    )
}
