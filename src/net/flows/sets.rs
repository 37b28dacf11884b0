//! The body of a NetFlow v9 or IPFIX datagram: sets of templates, options and flows.

use smallvec::SmallVec;

use super::record::{Meaning, Record};
use super::scopes::{Origin, Rates};
use super::stream::Stream;
use super::template::{FIRST_TEMPLATE, Kind};
use super::{Format, Output, Reader, Sink, sampling};

/// A set's id and length. Sets are aligned to as many bytes, so anything shorter is padding.
const SET_HEADER: usize = 4;

/// `others` are the exporter's other streams.
pub fn decode(
    mut body: Reader<'_>,
    stream: &mut Stream,
    others: &[Stream],
    output: &mut Output<impl Sink>,
) -> Option<()> {
    let related: SmallVec<[&Rates; 4]> =
        others.iter().filter(|other| other.may_speak_for(stream)).map(|other| &other.rates).collect();
    let mut is_first = true;
    while body.0.len() >= SET_HEADER && !body.is_padding() {
        let id = body.u16()?;
        let length = body.u16()?;
        let Some(set) = usize::from(length).checked_sub(SET_HEADER).and_then(|length| body.bytes(length)) else {
            // v9 does not state its length, and some exporters fill the datagram with whatever is at hand.
            let is_cut_short = is_first || id <= 1 || stream.templates.get(id).is_some();
            return (stream.format == Format::Netflow9 && !is_cut_short).then_some(());
        };
        is_first = false;
        let mut learn = |format, kind| stream.templates.learn(Reader(set), id, format, kind, output.counters);
        match (stream.format, id) {
            (format @ Format::Netflow9, 0) | (format @ Format::Ipfix, 2) => learn(format, Kind::Flows)?,
            (format @ Format::Netflow9, 1) | (format @ Format::Ipfix, 3) => learn(format, Kind::Options)?,
            (_, FIRST_TEMPLATE..) => records(Reader(set), id, stream, &related, output)?,
            // Reserved for later versions of the protocol.
            _ => {}
        }
    }
    Some(())
}

fn records(
    mut set: Reader<'_>,
    id: u16,
    stream: &mut Stream,
    related: &[&Rates],
    output: &mut Output<impl Sink>,
) -> Option<()> {
    let Some(template) = stream.templates.get(id) else {
        output.counters.before_template += 1;
        return Some(());
    };
    stream.has_flows |= template.kind == Kind::Flows;
    let origin = Origin { template: id, domain: stream.domain };
    // Some exporters pad with more zeros than a record is long.
    let final_zeros = set.0.iter().rev().take_while(|byte| **byte == 0).count();
    // Every record of the set overwrites the same elements.
    let mut record = Record::EMPTY;
    while set.0.len() >= template.shortest && set.0.len() > final_zeros {
        let may_be_padding = set.0.len() < SET_HEADER;
        if template.read(&mut set, &mut record).is_none() {
            return may_be_padding.then_some(());
        }
        if template.kind == Kind::Options {
            stream.rates.learn(&record, template.is_for_system, output.counters);
            continue;
        }
        match record.meaning() {
            Meaning::Sent(flow) => {
                let rate = output.rate(sampling::stated(&record), || stream.rates.find(&record, origin, related));
                output.emit(flow, rate);
                if let Some(reverse) = record.reverse(flow) {
                    output.emit(reverse, rate);
                }
            }
            Meaning::Discarded => output.counters.discarded += 1,
            Meaning::Unusable => output.counters.unusable += 1,
            Meaning::Event => {}
        }
    }
    Some(())
}
