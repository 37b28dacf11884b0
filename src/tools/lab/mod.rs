//! A small Internet in throwaway network namespaces, for `routepilot demo`, tests and benchmarks.
//!
//! ```text
//!                     ┌─ wan-a ── provider a (BIRD) ─┐
//!  edge: BIRD or FRR ─┤                              ├─ relay: delay, loss ── far hosts
//!  and the daemon     └─ wan-b ── provider b (BIRD) ─┘
//! ```
//!
//! Nothing links it to the host. The far hosts answer on every address of 198.18.0.0/15 and
//! 2001:db8::/41. Provider `a` offers the shortest AS paths, so plain BGP prefers it.

mod bottleneck;
mod chain;
mod conversation;
mod crowd;
mod daemon;
pub mod exchange;
mod host;
mod past;
mod provider;
mod relay;
mod router;
mod traffic;
mod upload;
mod watch;
mod way_back;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
pub use bottleneck::{Bottleneck, CrossTraffic};
pub use chain::Chain;
pub use conversation::Conversation;
pub use crowd::Crowd;
pub use daemon::Daemon;
use host::World;
pub use host::{Host, Process};
use ipnet::IpNet;
pub use past::Past;
pub use provider::Provider;
pub use relay::Impairment;
pub use router::{Router, Software};
use tempfile::TempDir;
pub use traffic::{Experience, Traffic};
pub use upload::Upload;
pub use watch::{Totals, Watch};

/// Fields drop in order: processes before the world they run in, and the directory last.
pub struct Lab {
    providers: Vec<Provider>,
    pub edge: Host,
    pub far: Host,
    world: World,
    directory: TempDir,
    program: PathBuf,
}

impl Lab {
    /// `program` is the routepilot binary. Each of the `links` providers announces all `prefixes`.
    pub fn build(program: &Path, links: u8, prefixes: &[&str]) -> anyhow::Result<Self> {
        Self::assemble(program, links, prefixes, true)
    }

    /// Nobody speaks BGP, and the edge has default routes by provider `a`.
    pub fn build_without_bgp(program: &Path, links: u8) -> anyhow::Result<Self> {
        let lab = Self::assemble(program, links, &[], false)?;
        lab.edge.ip("route add default via 100.64.1.1\nroute add ::/0 via 2001:db8:f1::1")?;
        Ok(lab)
    }

    /// Like [`Self::config`], but steering by kernel routes.
    pub fn kernel_config(&self, destinations: &[&str]) -> String {
        let config = self.config(destinations);
        let [bgp, links] = ["[bgp]", "[[link]]"].map(|header| config.find(header).unwrap_or_default());
        format!("{}[kernel]\nsteer = true\n\n{}", &config[..bgp], &config[links..])
    }

    fn assemble(program: &Path, links: u8, prefixes: &[&str], bgp: bool) -> anyhow::Result<Self> {
        let world = World::create()?;
        let directory = tempfile::Builder::new().prefix("routepilot-lab-").tempdir()?;
        // FRR, and the daemon in some tests, run as other users.
        fs::set_permissions(directory.path(), Permissions::from_mode(0o755))?;
        let (edge, far) = (world.host()?, world.host()?);
        edge.ip("link add lan type veth peer name lan-peer
                 link set lan-peer up
                 link set lan up
                 address add 203.0.113.1/24 dev lan
                 address add 2001:db8:ffff::1/64 dev lan")?;
        far.ip("route add local 198.18.0.0/15 dev lo
                route add local 2001:db8::/41 dev lo")?;
        let prefixes: Vec<IpNet> = prefixes.iter().map(|prefix| prefix.parse()).collect::<Result<_, _>>()?;
        let provider =
            |number| Provider::build(number, &world, &edge, &far, bgp.then_some(directory.path()), &prefixes);
        let providers = (1..=links).map(provider).collect::<anyhow::Result<_>>()?;
        Ok(Self { providers, edge, far, world, directory, program: program.to_owned() })
    }

    /// # Panics
    /// If the lab has no such link.
    pub fn provider(&self, link: &str) -> &Provider {
        self.providers.iter().find(|provider| provider.name == link).expect("a link of this lab")
    }

    /// One more host, not linked to anything yet.
    pub fn host(&self) -> anyhow::Result<Host> {
        self.world.host()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// A configuration for this lab in enforce mode. Each destination's target is its first host.
    pub fn config(&self, destinations: &[&str]) -> String {
        let mut text = format!(
            "mode = \"enforce\"\ncontrol-socket = {:?}\nstate-dir = {:?}\n\n\
             [bgp]\nasn = 65000\nrouter-id = \"203.0.113.2\"\n\n\
             [[bgp.router]]\naddress = \"203.0.113.1\"\nlocal-address = \"127.0.0.2\"\n",
            self.path("run/control.sock"),
            self.path("run/state"),
        );
        for provider in &self.providers {
            let (name, [v4, v6]) = (&provider.name, provider.addresses(1));
            text +=
                &format!("\n[[link]]\nname = \"{name}\"\ninterface = \"wan-{name}\"\ngateway = [\"{v4}\", \"{v6}\"]\n");
        }
        for prefix in destinations {
            text += &format!("\n[[destination]]\nprefix = \"{prefix}\"\ntargets = [\"{}\"]\n", first_host(prefix));
        }
        text
    }

    /// The link by which the edge's kernel forwards to `prefix`.
    pub fn exit(&self, prefix: &str) -> Option<String> {
        self.edge.exit_toward(&first_host(prefix))
    }

    /// How long it took until the kernel forwarded `prefix` by `link`.
    pub fn await_exit(&self, prefix: &str, link: &str, patience: Duration) -> anyhow::Result<Duration> {
        wait_until(&format!("{prefix} leaves by {link}"), patience, || self.exit(prefix).as_deref() == Some(link))
    }
}

/// The host that stands for a prefix: its address with a last digit of 1.
pub fn first_host(prefix: &str) -> String {
    let network = prefix.split('/').next().unwrap_or(prefix);
    format!("{}1", network.strip_suffix('0').unwrap_or(network))
}

/// Polls `condition`, and tells how long it took to hold.
pub fn wait_until(what: &str, patience: Duration, mut condition: impl FnMut() -> bool) -> anyhow::Result<Duration> {
    let start = Instant::now();
    loop {
        let asked = Instant::now();
        if condition() {
            return Ok(start.elapsed());
        }
        let waited = start.elapsed();
        if asked - start > patience {
            bail!("waited {patience:?} in vain until {what}");
        }
        // Finely at first, where the time taken is itself of interest.
        let usual = (waited / 100).clamp(Duration::from_millis(2), Duration::from_millis(100));
        // Asking often starts a process. The longer that takes, the more the machine needs a rest.
        let rest = (asked.elapsed() * 4).min(waited / 10).min(Duration::from_secs(1));
        std::thread::sleep(usual.max(rest));
    }
}

/// Finds a program on the PATH or where Debian puts daemons.
pub fn locate(program: &str) -> anyhow::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    // FRR's folder comes first, as OpenBGPD has a `bgpd` too.
    let usual = std::env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    let folders = std::iter::once(PathBuf::from("/usr/lib/frr")).chain(usual);
    let package = match program {
        "ip" | "ss" | "tc" => "iproute2",
        "bird" | "birdc" => "bird2",
        "zebra" | "staticd" | "bgpd" | "vtysh" => "frr",
        "bgpctl" => "openbgpd",
        "gobgp" => "gobgpd",
        "nft" => "nftables",
        "nfcapd" => "nfdump",
        "sfcapd" => "nfdump-sflow",
        "pmacctd" => "pmacct",
        "promtool" => "prometheus",
        other => other,
    };
    let found = folders.map(|folder| folder.join(program)).find(|file| file.is_file());
    found.with_context(|| format!("the lab needs `{program}`: install the {package} package"))
}
