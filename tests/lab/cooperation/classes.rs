//! Real packets of two classes to one prefix.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use nix::sys::signal::Signal;
use routepilot::lab::{first_host, locate};
use socket2::{Domain, Socket, Type};

use super::*;

const EF: u32 = 46 << 2;
const PORT: u16 = 5_004;

/// Best effort is content with BGP's link a, while voice takes the fastest.
fn config(base: String) -> String {
    base.replace("targets =", "classes = [\"voice\"]\ntargets =").replace("[bgp]\n", "[bgp]\nhold-time = \"3s\"\n")
        + "\n[policy.default]\nslot = \"1s\"\nswitch = \"choose-good\"\n[policy.voice]\nslot = \"1s\"\n\
           [[class]]\nname = \"voice\"\ndscp = \"EF\"\npolicy = \"voice\"\nsize = 172\n"
}

/// The far hosts' sockets, one on the way in from each provider.
struct Sink([(&'static str, UdpSocket); 2]);

impl Sink {
    fn open(lab: &Lab) -> anyhow::Result<Self> {
        let open = |link: &'static str| {
            lab.far.enter(|| {
                let socket = Socket::new(Domain::IPV6, Type::DGRAM.nonblocking(), None)?;
                socket.bind_device(Some(format!("from-{link}").as_bytes()))?;
                socket.bind(&SocketAddr::from(([0; 16], PORT)).into())?;
                Ok((link, socket.into()))
            })
        };
        Ok(Self([open("a")?, open("b")?]))
    }

    /// The provider that carries a packet from `host`; empty if none does.
    fn carrier(&self, host: &Host, source: Option<&str>, to: &str, traffic_class: u32) -> &'static str {
        let (to, token) = (SocketAddr::new(to.parse().unwrap(), PORT), rand::random::<[u8; 8]>());
        let sent = host.enter(|| {
            let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
            if let Some(source) = source {
                socket.bind(&SocketAddr::new(source.parse::<IpAddr>()?, 0).into())?;
            }
            if to.is_ipv4() { socket.set_tos_v4(traffic_class) } else { socket.set_tclass_v6(traffic_class) }?;
            Ok(socket.send_to(&token, &to.into())?)
        });
        let (mut carrier, mut packet) = ("", [0; 8]);
        let _ = wait_until("it arrives", if sent.is_ok() { PROMPTLY / 2 } else { Duration::ZERO }, || {
            let has_it = |(_, socket): &&(_, UdpSocket)| socket.recv(&mut packet).is_ok() && packet == token;
            self.0.iter().find(has_it).map(|(link, _)| carrier = link).is_some()
        });
        carrier
    }

    fn await_voice(&self, host: &Host, prefix: &str, link: &str, patience: Duration) -> Outcome {
        let what = format!("voice to {prefix} leaves by {link}");
        wait_until(&what, patience, || self.carrier(host, None, &first_host(prefix), EF) == link).map(drop)
    }
}

fn rules(lab: &Lab) -> anyhow::Result<String> {
    lab.edge.run("nft", &["list", "ruleset"], "")
}

#[test]
fn ef_leaves_by_the_fast_link_while_best_effort_stays_on_the_other() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let (host, sink) = (customer(&lab)?, Sink::open(&lab)?);
    let (_router, daemon) = start(&lab, Software::Bird, &config(lab.config(&[V4, V6])))?;
    for (prefix, own) in [(V4, "203.0.113.1"), (V6, "2001:db8:ffff::1")] {
        sink.await_voice(&host, prefix, "b", PATIENCE)?;
        let to = first_host(prefix);
        // With ECN bits, as best effort, and as another class.
        assert_eq!([EF | 1, 0, 34 << 2].map(|class| sink.carrier(&host, None, &to, class)), ["b", "a", "a"]);
        // The edge's own packets too, unless they bear link a's address.
        assert_eq!([Some(own), None].map(|source| sink.carrier(&lab.edge, source, &to, EF)), ["b", "a"]);
        let status = daemon.destination(prefix);
        assert_eq!(
            [&status["active"], &status["classes"][0]["name"], &status["classes"][0]["active"]],
            ["a", "voice", "b"]
        );
    }
    assert!(daemon.moves().iter().all(|line| line.starts_with("moved class voice of ")), "{:?}", daemon.moves());
    assert!(daemon.ask(&["explain", V4])?.contains("Class voice of 198.18.1.0/24 leaves by b (steered)"));
    assert!(rules(&lab)?.contains("198.18.1.0/24 : 0x00005201"), "{}", rules(&lab)?);

    // A route of the operator's own wins, also a discarding one.
    lab.edge.ip("route add blackhole 198.18.1.128/25\nroute add blackhole 2001:db8:1:80::/57")?;
    assert_eq!(["198.18.1.129", "2001:db8:1:80::1"].map(|to| sink.carrier(&host, None, to, EF)), ["", ""]);
    lab.provider("b").withdraw(V4)?;
    sink.await_voice(&host, V4, "a", PROMPTLY)?;
    sink.await_voice(&host, V6, "b", Duration::ZERO)
}

#[test]
fn marks_lapse_while_the_daemon_hangs_and_go_when_it_dies() -> Outcome {
    let lab = lab(&[V4])?;
    let (host, sink) = (customer(&lab)?, Sink::open(&lab)?);
    let (_router, mut daemon) = start(&lab, Software::Bird, &config(lab.config(&[V4])))?;
    sink.await_voice(&host, V4, "b", PATIENCE)?;
    lab.edge.run("nft", &["flush", "ruleset"], "")?;
    sink.await_voice(&host, V4, "b", Duration::ZERO)?;
    daemon.process.signal(Signal::SIGSTOP)?;
    sink.await_voice(&host, V4, "a", 2 * PROMPTLY)?;
    daemon.process.signal(Signal::SIGCONT)?;
    sink.await_voice(&host, V4, "b", PATIENCE)?;
    daemon.process.signal(Signal::SIGKILL)?;
    daemon.process.await_exit(PATIENCE)?;
    assert_eq!((rules(&lab)?.as_str(), sink.carrier(&host, None, &first_host(V4), EF)), ("", "a"));
    Ok(())
}

#[test]
fn a_class_is_probed_with_its_own_dscp_and_size_and_fails_over_by_itself() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let (host, sink) = (customer(&lab)?, Sink::open(&lab)?);
    let daemon = lab.start_daemon(&config(lab.kernel_config(&[V4])))?;
    await_status(&daemon, V4, |status| is_measured(status) && is_measured(&status["classes"][0]))?;
    // Provider a drops EF packets of 200 bytes, and nothing else.
    let filter = "table ip t {\nchain c {\ntype filter hook forward priority 0\nip dscp ef ip length 200 drop\n}\n}\n";
    lab.provider("a").host.output(Command::new(locate("nft")?).args(["-f", "-"]), filter)?;
    sink.await_voice(&host, V4, "b", PATIENCE)?;
    assert_eq!((lab.exit(V4).as_deref(), daemon.moves().len()), (Some("a"), 1));
    Ok(())
}
