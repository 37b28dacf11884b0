//! The readers.

use prop::sample::Index;

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::offers::files::alliances;
use crate::tools::plan::offers::files::caida::{self, Relationship};

const OFFERS: &str = "as,from,to,delay,cost,bandwidth\n65001,local,65002,1.5,20,1000\n65002,65001,local,0,0.25,2500\n";
const ALLIANCES: &str = "alliance,as\nZürich,1\nsouth,AS3\nzürich,2\nsouth,3\nsouth,4\n";
const RELATIONSHIPS: &str = "# source:topology|BGP|20260101|ripe|rrc00\n# input clique: 1 2\n1|2|0\n1|3|-1|bgp\n";

fn read_offers(bytes: impl Into<Vec<u8>>) -> anyhow::Result<Vec<Offer>> {
    offers::read("f", Cursor::new(bytes.into()))
}

fn read_alliances(bytes: impl Into<Vec<u8>>) -> anyhow::Result<Vec<(String, usize)>> {
    let read = alliances::read("f", Cursor::new(bytes.into()), &mesh(&[(1, 2), (2, 3), (3, 4), (4, 5)]))?;
    Ok(read.list().iter().map(|alliance| (alliance.name.clone(), alliance.members.len())).collect())
}

fn assert_refused<T: std::fmt::Debug>(outcome: anyhow::Result<T>, expected: &str) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains(expected), "{error}");
}

#[test]
fn reads_offers_as_spreadsheets_save_them() {
    let clean = read_offers(OFFERS).unwrap();
    let (delay, cost, bandwidth) = (Delay(1_500_000_000), Cost(20_000_000_000), Bandwidth::new(1000.0));
    let ends = [End::Local, End::Neighbour(Asn(65002))];
    assert_eq!((clean.len(), clean[0]), (2, Offer { seller: Asn(65001), ends, delay, cost, bandwidth }));
    let reordered = "Offers for May\nBandwidth [Mbit/s];Cost (€);Delay (ms);note;To;From;AS\n\
                     1E+03;20;1,5;x;as 65002;Local;AS65001\n2500;0,25;0;;LOCAL;65001,00;65002\n;;;;;;\n";
    for variant in [
        format!("\u{feff}{}", OFFERS.replace('\n', "\r\n")).into_bytes(),
        format!("\u{feff}{}", OFFERS.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        OFFERS.replace("650", "AS650").into(),
        format!("sep=;\n{}", OFFERS.replace(',', ";")).into(),
        reordered.into(),
    ] {
        assert_eq!(read_offers(variant.clone()).unwrap(), clean, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_bad_offer_is_named_by_its_line_and_value() {
    for (row, expected) in [
        ("local,1,2,1,1,1", "f, line 4: as \"local\" is not an AS number"),
        ("#REF!,1,2,1,1,1", "line 4: as \"#REF!\" is not an AS number"),
        ("1,north,2,1,1,1", "line 4: from \"north\" is not an AS number such as 65001 or AS65001, nor `local`"),
        ("1,2,4294967296,1,1,1", "line 4: to \"4294967296\" is not an AS number"),
        ("1,2,65.000,1,1,1", "line 4: to \"65.000\" is not an AS number"),
        ("1,AS1,2,1,1,1", "line 4: from \"AS1\" is the AS that makes the offer"),
        ("1,local,local,1,1,1", "line 4: to \"local\" is the same as `from`"),
        ("1,2,3,-1,1,1", "line 4: delay \"-1\" is not a plain number from 0 to 1e9"),
        ("1,2,3,1,2e9,1", "line 4: cost \"2e9\""),
        ("1,2,3,1,NaN,1", "line 4: cost \"NaN\""),
        ("1,2,3,1,1,", "line 4: bandwidth \"\""),
        ("1,2,3,1,1", "line 4: the row has 5 fields"),
    ] {
        assert_refused(read_offers(format!("{OFFERS}{row}\n")), expected);
    }
    assert_refused(read_offers("as,from,to,delay,cost,bandwidth\n"), "f has no offers");
    assert_refused(read_offers(OFFERS.replace("cost", "price")), "line 1: the header lacks the column `cost`");
}

#[test]
fn a_thousands_separator_is_not_taken_for_a_decimal_mark() {
    let file = |delimiter, cost: &str, bandwidth: &str| {
        let rows = [["as", "from", "to", "delay", "cost", "bandwidth"], ["1", "local", "2", "1", cost, bandwidth]];
        read_offers(rows.map(|row| row.join(delimiter)).join("\n")).map(|offers| offers[0].cost.number())
    };
    assert_refused(file(";", "1.200", "10.000"), "line 2: cost \"1.200\" could have a thousands separator");
    assert_refused(file("\t", "1,200", "10"), "line 2: cost \"1,200\" could have a thousands separator");
    assert_refused(file(",", "\"1,200\"", "10"), "line 2: cost \"1,200\" could have a decimal comma");
    for plain in [file(";", "1.200", "2.5"), file(";", "1,200", "10"), file(",", "1.200", "10")] {
        assert_eq!(plain.unwrap(), 1.2);
    }
}

#[test]
fn reads_alliances_and_names_a_bad_row() {
    assert_eq!(read_alliances(ALLIANCES).unwrap(), [("Zürich".to_owned(), 2), ("south".to_owned(), 2)]);
    for (row, expected) in [
        (&b"south,1"[..], "f, line 7: as \"1\" is already in \"Zürich\""),
        (b"south,7", "line 7: as \"7\" is in no offer"),
        (b"south.,5", "f: \"south.\" has AS5 as its only member"),
        (b",3", "line 7: alliance \"\" is not a name"),
        (b"s\xfcd,3", "is not UTF-8"),
    ] {
        assert_refused(read_alliances([ALLIANCES.as_bytes(), row].concat()), expected);
    }
}

#[test]
fn reads_both_series_of_caida_and_names_a_bad_line() {
    let link = |a, b, is_transit| Relationship { ases: [Asn(a), Asn(b)], is_transit };
    for ending in ["\n", "\r\n", "\r"] {
        let read = caida::read("f", RELATIONSHIPS.replace('\n', ending).as_bytes());
        assert_eq!(read.unwrap(), [link(1, 2, false), link(1, 3, true)]);
    }
    for (line, expected) in [
        ("1 2 0", "f, line 5: \"1 2 0\" is neither provider|customer|-1 nor peer|peer|0"),
        ("1|x|0", "line 5: \"x\" is not an AS number"),
        ("1|4|2", "line 5: the relationship \"2\""),
        ("4|4|0", "line 5: AS4 is linked to itself"),
        (&"#".repeat(1 << 21), "line 5: the line is over the limit"),
    ] {
        assert_refused(caida::read("f", format!("{RELATIONSHIPS}{line}").as_bytes()), expected);
    }
    assert_refused(caida::read("f", &b"BZh91AY&SY\xfe"[..]), "f is compressed");
    assert_refused(caida::read("f", &b"# nothing\n"[..]), "f has no relationships");
}

fn damaged(text: &str, edits: &[(Index, u8)]) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for (place, byte) in edits.iter() {
        *place.get_mut(&mut bytes) = *byte;
    }
    bytes
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn written_offers_read_back_the_same(case in cases()) {
        let mut file = Vec::new();
        offers::write(&case.offers, &mut file).unwrap();
        prop_assert_eq!(read_offers(file).unwrap(), case.offers);
    }

    #[test]
    fn an_amount_keeps_the_digits_that_were_written(whole in 0..1_000_000_000_u64, shift in 0..9_u32, part in 1..1_000_000_u64) {
        let text = format!("{}.{part:06}", whole / 10_u64.pow(shift));
        prop_assert_eq!(text.parse::<Cost>().unwrap().to_string(), text.trim_end_matches('0'));
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_by_name(edits in prop::collection::vec(any::<(Index, u8)>(), 1..6)) {
        for outcome in [
            read_offers(damaged(OFFERS, &edits)).map(|offers| Market::new(offers).offers().len()),
            read_alliances(damaged(ALLIANCES, &edits)).map(|alliances| alliances.len()),
            caida::read("f", &damaged(RELATIONSHIPS, &edits)[..]).map(|links| links.len()),
        ] {
            match outcome {
                Ok(count) => prop_assert!((1..=4).contains(&count)),
                Err(error) => prop_assert!(["f,", "f:", "f "].contains(&&error.to_string()[..2]), "{error}"),
            }
        }
    }
}
