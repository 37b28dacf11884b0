//! A BGP router beyond the providers, which chooses the way back to the site as the Internet would.

use super::{Lab, Router};

const WORLD_ASN: u32 = 65_100;
const DEVICE: &str = "protocol device {}";

impl Lab {
    /// From now on the far hosts reach the site's prefixes only by what the edge announces, on an
    /// interface called `back-NAME`. Of paths that are equally long, provider `a`'s wins.
    pub fn start_world_router(&self) -> anyhow::Result<Router> {
        self.far.ip("route delete 203.0.113.0/24\nroute delete 2001:db8:ffff::/64")?;
        let mut file = format!("router id 198.18.0.1;\n{DEVICE}\n");
        for version in [4, 6] {
            file += &format!("protocol kernel {{ ipv{version} {{ export all; }}; }}\n");
        }
        for (number, provider) in (1..).zip(&self.providers) {
            let name = &provider.name;
            let asn = provider.asn();
            self.far.ip(&format!("link add back-{name} type veth peer name world netns {}", provider.host.netns()))?;
            self.far.ip(&format!("link set back-{name} up"))?;
            provider.host.ip("link set world up")?;
            let mut sessions = String::new();
            for (version, network, length) in
                [(4, format!("100.65.{number}."), 24), (6, format!("2001:db8:e{number}::"), 64)]
            {
                provider.host.ip(&format!("address add {network}1/{length} dev world"))?;
                self.far.ip(&format!("address add {network}2/{length} dev back-{name}"))?;
                sessions += &format!(
                    "protocol bgp world{version} {{ local as {asn}; neighbor {network}2 as {WORLD_ASN}; connect delay time 1; \
                     connect retry time 1; ipv{version} {{ import none; export where source = RTS_BGP; }}; }}\n"
                );
                file += &format!(
                    "protocol bgp {name}{version} {{ local as {WORLD_ASN}; neighbor {network}1 as {asn}; passive; \
                     ipv{version} {{ import all; export none; }}; }}\n"
                );
            }
            provider.amend(DEVICE, &format!("{DEVICE}\n{sessions}"))?;
        }
        Router::bare_bird(&self.far, &self.path("world"), &file)
    }
}
