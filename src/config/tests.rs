mod reference;

use proptest::prelude::*;

use super::*;

pub const MINIMAL: &str = include_str!("../../config/minimal.toml");
const FULL: &str = include_str!("../../config/routepilot.toml");

pub fn parse(bytes: impl AsRef<[u8]>) -> anyhow::Result<Config> {
    Document::from_bytes("site.toml", bytes.as_ref())?.read(Config::read)
}

fn refusal(text: &str) -> String {
    parse(text).unwrap_err().to_string()
}

#[test]
fn the_default_mode_is_observe() {
    assert_eq!(parse(MINIMAL).unwrap().mode, Mode::Observe);
}

#[test]
fn the_commented_example_shows_the_true_defaults() {
    let (full, minimal) = (parse(FULL).unwrap(), parse(MINIMAL).unwrap());
    assert_eq!(full.policies.fallback(), minimal.policies.fallback());
    assert_eq!((&full.bgp, &full.probe, full.kernel), (&minimal.bgp, &minimal.probe, minimal.kernel));
    assert_eq!(
        (full.mode, full.control_socket, full.state_dir),
        (minimal.mode, minimal.control_socket, minimal.state_dir)
    );
}

#[test]
fn other_encodings_line_ends_and_letter_cases_read_as_the_clean_file() {
    let text = format!("mode = \"enforce\"\n{MINIMAL}[policy.default]\nswitch = \"choose-best\"\nslot = \"4s\"\n");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{text}");
    let recased = text.replace("enforce", "Enforce").replace("choose-best", "CHOOSE-BEST").replace("4s", "4S");
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        text.replace('\n', "\r\n").into_bytes(),
        [b"# caf\xe9 \x85\n", text.as_bytes()].concat(),
        recased.replace("[bgp]", "[BGP]").replace("bgp.router", "BGP.Router").replace("asn", "ASN").into_bytes(),
    ];
    for variant in variants {
        assert_eq!(parse(variant).unwrap(), parse(&text).unwrap());
    }
}

#[test]
fn an_error_gives_the_file_the_line_the_text_and_a_suggestion() {
    let expected = "\
site.toml:5:1: unknown key `router_id` in `bgp`
  5 | router_id = \"203.0.113.2\"
    | ^^^^^^^^^
  help: did you mean `router-id`?";
    assert_eq!(refusal(&MINIMAL.replace("router-id", "router_id")), expected);
}

#[test]
fn mistakes_are_refused_by_name() {
    let with = |more: &str| format!("{MINIMAL}{more}\n");
    let flows = "[flows]\nlisten = \"127.0.0.1:2055\"\nexporters = \"127.0.0.1\"\n";
    let mirror = "[[passive.mirror]]\nlink = \"a\"\ninterface = \"eth3\"\n";
    let cases = [
        (MINIMAL.replace("\"b\"", "\"a\""), "`name` \"a\" is a duplicate"),
        (MINIMAL.replace("100.64.2.1", "100.64.1.1"), "gateway 100.64.1.1 already belongs to link \"a\""),
        (
            MINIMAL.replace("gateway =", "exchange = \"192.0.2.0/24\"\ngateway ="),
            "`gateway` does not go with `exchange`",
        ),
        (MINIMAL.replace("gateway =", "exchange = \"192.0.2.0/24\"\n#"), "overlaps the exchange of link \"a\""),
        (MINIMAL.replace("gateway =", "exchange = \"0.0.0.0/0\"\n#"), "is too large for a peering LAN"),
        (MINIMAL.replace("gateway =", "# gateway ="), "or, on a point-to-point link, the `next-hop`"),
        (MINIMAL.replace("wan-b", "wan-a").replace("gateway =", "next-hop ="), "probes would go the same way"),
        (MINIMAL.replace("local-address", "bmp-listen = \"11019\"\nlocal-address"), "is not an address and port"),
        (MINIMAL.replace("\"100.64.2.1\"", "[\"auto\", \"fe80::1\"]"), "stands for the gateways of both families"),
        (MINIMAL.replace("gateway =", "families = \"ipv6\"\ngateway ="), "nothing tells which IPv6 paths"),
        (with("[kernel]\nsteer = true"), "`bgp` has no effect here"),
        (with("[kernel]\nmax-overrides = 5"), "`max-overrides` has no effect here"),
        (MINIMAL.replace("198.18.1.1", "198.18.2.1"), "\"198.18.2.1\" is outside 198.18.1.0/24"),
        (MINIMAL.replace("1.0/24", "1.1/24"), "did you mean \"198.18.1.0/24\"?"),
        (MINIMAL.replace("asn = 65000", ""), "`bgp` lacks `asn`"),
        (MINIMAL.replace("65000", "4294967296"), "`asn` 4294967296 is out of range"),
        (MINIMAL.replace("[bgp]", "[bgp]\nlocal-pref = [299, 200]"), "`local-pref` is the wrong way round"),
        (MINIMAL.replace("[bgp]", "[bgp]\nhold-time = \"0s\""), "`hold-time` \"0s\" is out of range"),
        (MINIMAL.replace("\"b\"", "\"b\\nINFO moved\""), "is not a usable name"),
        (with("policy = \"defualt\""), "\"defualt\" is an unknown policy"),
        (with("[[destination]]\nprefix = \"198.18.1.0/24\""), "\"198.18.1.0/24\" is a duplicate"),
        (with("[[destination]]\nprefix = \"2001:db8::/48\""), "no link has an IPv6 gateway"),
        (with("[discovery]"), "or set [passive] or [flows] as well"),
        (with("[passive]\nmax-cpu = \"0%\""), "is too low"),
        (with(&format!("{flows}[passive]\nlocal = \"203.0.113.0/24\"")), "or set it in [flows]"),
        (with(&format!("{flows}sampling-override = {{ \"192.0.2.9\" = 5 }}")), "is for none of the exporters"),
        (with(mirror), "nothing tells which of the mirrored frames are outbound"),
        (with(&mirror.replace("\"a\"", "\"c\"")), "is an unknown link"),
        (with(&format!("{mirror}gateway-mac = \"02:00:00:00:01\"")), "is not a MAC address"),
        (with(&format!("{mirror}gateway-mac = \"02:00:00:00:00:01\"\n").repeat(2)), "the same frames could belong"),
        (with("[policy.default]\nslot = 8"), "`slot` 8 has no unit"),
        (with("[policy.default]\nmax-rtt = \"300\""), "`max-rtt` \"300\" has no unit"),
        (with("[policy.default]\nslot = 8s"), "not valid TOML"),
        (with("[policy.default]\nswitch = \"chose-best\""), "did you mean `choose-best`?"),
        (with("[policy.default]\nsociable-step = \"1ms\""), "`sociable-step` has no effect here"),
        (with("[policy.default]\nslot = \"1s\"\nSlot = \"2s\""), "`slot` is given twice"),
        (with("classes = [\"voice\"]"), "\"voice\" names an unknown class"),
        (
            with("[[class]]\nname = \"x\"\ndscp = \"EF\"\n[[class]]\nname = \"y\"\ndscp = 46"),
            "already belongs to class \"x\"",
        ),
        (with("peer = \"brunch\"\n[[peer]]\nname = \"branch\""), "did you mean `branch`?"),
        (with("[[peer]]\nname = \"x\"\naddress = \"198.18.1.1:8620\""), "needs a [site] table"),
        (with("[[peer]]\nname = \"x\"\nstamp = \"authenticated\""), "`peer` lacks `key-file`"),
        (with("[site]\nname = \"x\"\nlisten = \"[::]:8620\""), "`site` has no effect here"),
        (with("[policy.default]\nprice-wait = \"1s\""), "or set `coop` on a link"),
        (
            with("peer = \"x\"\n[[peer]]\nname = \"x\"\n[policy.default]\ntracking = \"lpema\""),
            "does not go with the `tracking`",
        ),
    ];
    for (text, expected) in cases {
        assert!(refusal(&text).contains(expected), "{}", refusal(&text));
    }
}

#[test]
fn with_bgp_an_ipv6_gateway_takes_ipv4_where_families_says_so() {
    let config = parse(MINIMAL.replace("\"100.64.2.1\"", "\"fe80::1\"\nfamilies = \"ipv4\"")).unwrap();
    let link = &config.links[1];
    assert_eq!(link.families.0, [true, false]);
    assert_eq!(link.gateway(Family::V4), "fe80::1".parse().ok());
    assert_eq!(link.next_hops, link.gateways);
}

#[test]
fn a_followed_gateway_is_a_next_hop_unless_another_link_has_it() {
    let config = parse(MINIMAL.replace("\"100.64.2.1\"", "\"auto\"")).unwrap();
    let [taken, free] = ["100.64.1.1", "2001:db8::1"].map(|address| address.parse().unwrap());
    let gateways = [vec![taken], vec![taken, free]];
    let following = config.with_gateways(&gateways).unwrap();
    assert_eq!(following.links[1].next_hops, [free]);
    assert_eq!(following.with_gateways(&gateways), None);
}

#[test]
fn an_error_never_shows_a_password() {
    for line in ["password = \"two secrets\"", "pasword = \"secrets\"", "password = secrets"] {
        let message = refusal(&MINIMAL.replace("local-address", &format!("{line}\nlocal-address")));
        assert!(!message.contains("secrets"), "{message}");
    }
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(300))]

    #[test]
    fn a_damaged_file_is_read_or_refused_with_its_line(edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..8)) {
        let settings = FULL.lines().filter(|line| !line.starts_with('#'));
        let mut bytes = settings.collect::<Vec<_>>().join("\n").into_bytes();
        for (place, byte) in edits {
            *place.get_mut(&mut bytes) = byte;
        }
        if let Err(error) = parse(bytes) {
            prop_assert!(error.to_string().starts_with("site.toml:"), "{error}");
        }
    }
}
