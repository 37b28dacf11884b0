//! The body of a NetFlow v9 or IPFIX datagram: sets of templates, options and flows.

use super::record::{Element, Record};
use super::sampling::Scope;
use super::stream::Stream;
use super::template::{FIRST_TEMPLATE, Kind};
use super::{Format, Output, Reader, Sink};

/// `others` are the exporter's other streams.
pub fn decode(
    mut body: Reader<'_>,
    stream: &mut Stream,
    others: &[Stream],
    output: &mut Output<impl Sink>,
) -> Option<()> {
    while !body.is_padding() {
        let id = body.u16()?;
        let length = body.u16()?;
        let set = Reader(body.bytes(usize::from(length).checked_sub(4)?)?);
        let mut learn = |format, kind| stream.templates.learn(set, id, format, kind, output.counters);
        match (stream.format, id) {
            (format @ Format::Netflow9, 0) | (format @ Format::Ipfix, 2) => learn(format, Kind::Flows)?,
            (format @ Format::Netflow9, 1) | (format @ Format::Ipfix, 3) => learn(format, Kind::Options)?,
            (_, FIRST_TEMPLATE..) => records(set, id, stream, others, output)?,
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
    others: &[Stream],
    output: &mut Output<impl Sink>,
) -> Option<()> {
    let Some(template) = stream.templates.get(id) else {
        output.counters.before_template += 1;
        return Some(());
    };
    // Some routers describe their samplers in one domain, and use them in those of the line cards.
    let siblings = others.iter().filter(|other| other.port == stream.port && other.format == stream.format);
    // Every record of the set overwrites the same elements.
    let mut record = Record::EMPTY;
    while set.0.len() >= template.shortest {
        template.read(&mut set, &mut record)?;
        let sampler = record.number(Element::Sampler).map(Scope::Sampler);
        let interface = record.number(Element::InputInterface).map(Scope::Interface);
        if template.kind == Kind::Options {
            let scope = sampler.or(interface).or(record.number(Element::Template).map(Scope::Template));
            if let Some(rate) = record.rate() {
                stream.rates.announce(scope.unwrap_or(Scope::Domain), rate, output.counters);
            }
        } else if let Some(flow) = record.flow() {
            let rate = record
                .rate()
                .or_else(|| stream.rates.of(sampler?))
                .or_else(|| sampler.and_then(|sampler| siblings.clone().find_map(|other| other.rates.of(sampler))))
                .or_else(|| stream.rates.of(interface?))
                .or_else(|| stream.rates.of(Scope::Template(id.into())))
                .or_else(|| stream.rates.general());
            output.emit(flow, rate);
            if let Some(reverse) = record.reverse(flow) {
                output.emit(reverse, rate);
            }
        }
    }
    Some(())
}
