//! The edge router: real BIRD or real FRR, with a session to each provider and an
//! export-everything policy toward them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::host::{Host, Process};
use super::{Lab, Provider, locate, wait_until};

const SETTLING: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Software {
    Bird,
    Frr,
}

impl Software {
    /// As `router-config` spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Bird => "bird",
            Self::Frr => "frr",
        }
    }
}

pub(super) struct Bird {
    process: Process,
    host: Host,
    directory: PathBuf,
}

impl Bird {
    pub fn start(host: &Host, directory: &Path, config: &str) -> anyhow::Result<Self> {
        fs::create_dir_all(directory)?;
        let (file, socket) = (directory.join("bird.conf"), directory.join("bird.ctl"));
        fs::write(&file, format!("log stderr all;\n{config}"))?;
        let mut command = Command::new(locate("bird")?);
        let mut process =
            host.start(command.arg("-f").arg("-c").arg(file).arg("-s").arg(&socket), &directory.join("bird.log"))?;
        process.await_socket(&socket)?;
        Ok(Self { process, host: host.clone(), directory: directory.to_owned() })
    }

    pub fn ask(&self, command: &str) -> anyhow::Result<String> {
        self.host.run("birdc", &["-s".as_ref(), self.directory.join("bird.ctl").as_os_str(), command.as_ref()], "")
    }

    pub fn reconfigure(&self, config: &str) -> anyhow::Result<()> {
        fs::write(self.directory.join("bird.conf"), format!("log stderr all;\n{config}"))?;
        let answer = self.ask("configure")?;
        ensure!(answer.contains("Reconfigur"), "BIRD refused its configuration: {answer}");
        Ok(())
    }
}

struct Frr {
    bgpd: Process,
    _staticd: Option<Process>,
    _zebra: Process,
    host: Host,
    directory: PathBuf,
}

impl Frr {
    fn start(host: &Host, directory: &Path, config: &str) -> anyhow::Result<Self> {
        let user =
            nix::unistd::User::from_name("frr")?.context("the lab needs the user `frr`: install the frr package")?;
        fs::create_dir_all(directory)?;
        nix::unistd::chown(directory, Some(user.uid), Some(user.gid))?;
        let start = |name: &str, config: &str| -> anyhow::Result<Process> {
            let file = |extension: &str| directory.join(format!("{name}.{extension}"));
            fs::write(file("conf"), config)?;
            // FRR writes below /var/tmp whatever it is told, so it gets one of its own.
            let mut command = Command::new(locate("unshare")?);
            command
                .args(["--mount", "sh", "-c", "mount -t tmpfs tmpfs /var/tmp && exec \"$@\"", "sh"])
                .arg(locate(name)?);
            command.arg("-f").arg(file("conf")).arg("-i").arg(file("pid")).arg("-z").arg(directory.join("zserv.api"));
            command.arg("--vty_socket").arg(directory).args(["-P", "0", "--log", "stdout"]);
            if config.contains("bmp targets") {
                command.args(["-M", "bmp"]);
            }
            let mut process = host.start(&mut command, &file("log"))?;
            process.await_socket(&file("vty"))?;
            Ok(process)
        };
        let is_zebras = |line: &&str| line.starts_with("no zebra ");
        let (zebras, config): (String, String) = config.split_inclusive('\n').partition(is_zebras);
        let zebra = start("zebra", &zebras)?;
        let is_static = |line: &&str| line.starts_with("ip route ") || line.starts_with("ipv6 route ");
        let (statics, rest): (String, String) = config.split_inclusive('\n').partition(is_static);
        let staticd = if statics.is_empty() { None } else { Some(start("staticd", &statics)?) };
        let bgpd = start("bgpd", &rest)?;
        Ok(Self { bgpd, _staticd: staticd, _zebra: zebra, host: host.clone(), directory: directory.to_owned() })
    }
}

enum Running {
    Bird(Bird),
    Frr(Frr),
}

/// Killed when dropped.
pub struct Router(Running);

impl Router {
    /// A router on `host` that peers with `providers`, with `addition` at the end of its file.
    pub fn start(
        software: Software,
        host: &Host,
        directory: &Path,
        providers: &[&Provider],
        addition: &str,
    ) -> anyhow::Result<Self> {
        Self::start_from(software, host, directory, &(Self::plain_config(software, providers) + addition))
    }

    /// The file of a router that peers with `providers` and does nothing else.
    pub fn plain_config(software: Software, providers: &[&Provider]) -> String {
        match software {
            Software::Bird => bird_config(providers),
            Software::Frr => frr_config(providers),
        }
    }

    /// A router with just this configuration.
    pub fn start_from(software: Software, host: &Host, directory: &Path, config: &str) -> anyhow::Result<Self> {
        Ok(Self(match software {
            Software::Bird => Running::Bird(Bird::start(host, directory, config)?),
            Software::Frr => Running::Frr(Frr::start(host, directory, config)?),
        }))
    }

    /// A BIRD with just this configuration.
    pub fn bare_bird(host: &Host, directory: &Path, config: &str) -> anyhow::Result<Self> {
        Self::start_from(Software::Bird, host, directory, config)
    }

    /// Runs a command of `birdc` or `vtysh`.
    pub fn ask(&self, command: &str) -> anyhow::Result<String> {
        match &self.0 {
            Running::Bird(bird) => bird.ask(command),
            Running::Frr(frr) => frr.host.run(
                "vtysh",
                &["--vty_socket".as_ref(), frr.directory.as_os_str(), "-c".as_ref(), command.as_ref()],
                "",
            ),
        }
    }

    /// The router's paths to `prefix`, with their attributes.
    pub fn paths(&self, prefix: &str) -> String {
        let command = match self.0 {
            Running::Bird(_) => format!("show route all {prefix}"),
            Running::Frr(_) => format!("show bgp ipv{} unicast {prefix}", if prefix.contains(':') { 6 } else { 4 }),
        };
        self.ask(&command).unwrap_or_else(|error| error.to_string())
    }

    /// The process that speaks BGP.
    pub fn process(&self) -> &Process {
        match &self.0 {
            Running::Bird(bird) => &bird.process,
            Running::Frr(frr) => &frr.bgpd,
        }
    }
}

impl Lab {
    /// What `router-config` prints for `config`.
    pub fn router_config(&self, software: Software, config: &str) -> anyhow::Result<String> {
        let file = self.path("router-config.toml");
        fs::write(&file, config)?;
        let output = self
            .edge
            .output(Command::new(&self.program).args(["router-config", software.name(), "-c"]).arg(file), "")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Starts the edge's router as `router-config` sets it up for `config`, and waits for plain BGP to
    /// settle. Until then a prefix leaves by whichever provider spoke first, which would pass for a move.
    pub fn start_settled_router(&self, software: Software, config: &str) -> anyhow::Result<Router> {
        let router = self.start_router(software, &self.router_config(software, config)?)?;
        let offers: Vec<_> = self.providers.iter().map(|provider| (provider, provider.offers())).collect();
        for (provider, own) in &offers {
            for (prefix, prepends) in own {
                let (text, asn) = (prefix.to_string(), provider.asn().to_string());
                wait_until(&format!("{asn} offers {prefix}"), SETTLING, || router.paths(&text).contains(&asn))?;
                let rivals =
                    offers.iter().filter_map(|(_, offers)| offers.get(prefix)).filter(|other| *other <= prepends);
                if rivals.count() == 1 {
                    self.await_exit(&text, &provider.name, SETTLING)?;
                }
            }
        }
        Ok(router)
    }

    /// Starts the edge's router, with `addition` at the end of its file.
    pub fn start_router(&self, software: Software, addition: &str) -> anyhow::Result<Router> {
        Router::start(software, &self.edge, &self.path("edge"), &self.providers.iter().collect::<Vec<_>>(), addition)
    }
}

/// A router takes its identifier from its first link.
fn identifier(providers: &[&Provider]) -> String {
    providers.first().map_or_else(|| "203.0.113.1".to_owned(), |provider| provider.addresses(2)[0].clone())
}

fn bird_config(providers: &[&Provider]) -> String {
    let mut text = format!("router id {};\nprotocol device {{}}\n", identifier(providers));
    for version in [4, 6] {
        text += &format!("protocol kernel {{ ipv{version} {{ export where source = RTS_BGP; }}; }}\n");
    }
    for provider in providers {
        for (version, address) in [4, 6].into_iter().zip(provider.addresses(1)) {
            text += &format!(
                "protocol bgp {}{version} {{ local as 65000; neighbor {address} as {}; passive; error wait time 1, 1; \
                 ipv{version} {{ import all; export all; }}; }}\n",
                provider.name,
                provider.asn()
            );
        }
    }
    text
}

fn frr_config(providers: &[&Provider]) -> String {
    let mut text = format!(
        "router bgp 65000\n bgp router-id {}\n no bgp ebgp-requires-policy\n no bgp default ipv4-unicast\n",
        identifier(providers)
    );
    for provider in providers {
        for (version, address) in [4, 6].into_iter().zip(provider.addresses(1)) {
            text += &format!(
                " neighbor {address} remote-as {}\n neighbor {address} passive\n address-family ipv{version} unicast\n  \
                 neighbor {address} activate\n exit-address-family\n",
                provider.asn()
            );
        }
    }
    text + "exit\n"
}
