//! NetFlow v5: IPv4 records of one fixed layout.

use super::{Flow, Found, Output, Rate, Reader, Sink, uptime_span};

/// In bytes, fixed by the format.
const RECORD: usize = 48;

/// `body` starts at the header's last field, the sampling interval.
pub fn decode(mut body: Reader<'_>, count: u32, output: &mut Output<impl Sink>) -> Option<()> {
    // The top two bits are the sampling mode, which many exporters leave at zero though they sample.
    let stated = Rate::one_in((body.u16()? & 0x3fff).into());
    let rate = output.rate(stated, || Found::Nothing);
    for _ in 0..count {
        let mut record = Reader(body.bytes(RECORD)?);
        let flow = Flow {
            source: record.ipv4()?,
            destination: record.ipv4()?,
            next_hop: Some(record.ipv4()?),
            output_interface: Some(record.skip(2)?.u16()?.into()),
            bytes: record.skip(4)?.u32()?.into(),
            duration: uptime_span(record.u32()?, record.u32()?),
        };
        output.emit(flow, rate);
    }
    Some(())
}
