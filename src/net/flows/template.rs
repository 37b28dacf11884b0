//! Templates of NetFlow v9 (RFC 3954, sections 5.2 and 6.1) and IPFIX (RFC 7011, section 3.4).

use super::record::{Element, Record};
use super::{Counters, Format, MAX_FIELDS, MAX_TEMPLATES, Reader};

/// Lower ids name the kinds of set.
pub const FIRST_TEMPLATE: u16 = 256;
/// The length of a field that each record gives a length of its own (RFC 7011, section 7).
const VARIABLE: u16 = 0xffff;
/// A template's id and its count of fields, in bytes.
const HEADER: usize = 4;
/// An enterprise number follows the field's length (RFC 7011, section 3.2).
const ENTERPRISE_BIT: u16 = 0x8000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Flows,
    Options,
}

impl Kind {
    /// In bytes, with one field. Anything shorter at the end of a set is padding, whatever it holds.
    fn shortest_template(self) -> usize {
        match self {
            Self::Flows => HEADER + 4,
            Self::Options => HEADER + 6,
        }
    }
}

#[derive(Clone, Copy)]
struct Field {
    /// `None` if it is of no use to us.
    element: Option<Element>,
    /// Never zero, so each step through a record consumes some of the datagram.
    length: u16,
}

pub struct Template {
    id: u16,
    pub kind: Kind,
    fields: Vec<Field>,
    /// The least length of a record; never zero. Anything shorter at the end of a set is padding.
    pub shortest: usize,
    /// Its scope is the whole exporter. That field may have no length, and so is not read.
    pub is_for_system: bool,
}

impl Template {
    /// Takes one record off `set`.
    pub fn read<'a>(&self, set: &mut Reader<'a>, record: &mut Record<'a>) -> Option<()> {
        for field in &self.fields {
            let length = match field.length {
                VARIABLE => match set.u8()? {
                    255 => set.u16()?,
                    short => short.into(),
                },
                fixed => fixed,
            };
            let value = set.bytes(length.into())?;
            if let Some(element) = field.element {
                record.set(element, value);
            }
        }
        Some(())
    }

    fn push(&mut self, element: Option<Element>, length: u16) {
        if length > 0 {
            // Of a repeated element the first counts: in a tunnel, that is the header that is routed.
            let is_free = |element: &Element| self.fields.iter().all(|field| field.element != Some(*element));
            let element = match element {
                Some(Element::Sampler) => Element::SAMPLERS.into_iter().find(is_free),
                other => other.filter(is_free),
            };
            self.fields.push(Field { element, length });
            self.shortest += if length == VARIABLE { 1 } else { length.into() };
        }
    }
}

/// The one announced longest ago first.
#[derive(Default)]
pub struct Templates(Vec<Template>);

impl Templates {
    pub fn get(&self, id: u16) -> Option<&Template> {
        self.0.iter().find(|template| template.id == id)
    }

    /// Reads a whole set of templates, whose id was `set_id`.
    pub fn learn(
        &mut self,
        mut set: Reader<'_>,
        set_id: u16,
        format: Format,
        kind: Kind,
        counters: &mut Counters,
    ) -> Option<()> {
        let whole = set.0.len();
        while set.0.len() >= HEADER && !set.is_padding() {
            let is_padding = set.0.len() < kind.shortest_template() && set.0.len() < whole;
            let id = set.u16()?;
            let count = set.u16()?;
            let is_withdrawal = format == Format::Ipfix && count == 0;
            if is_padding && !is_withdrawal {
                break;
            }
            // Whatever follows, the old layout no longer describes records of this id.
            self.0.retain(|template| template.id != id);
            if is_withdrawal {
                // A withdrawal (RFC 7011, section 8.1). Section 8.4 forbids them over UDP, but an
                // exporter that sends one all the same is about to reuse the id.
                self.0.retain(|template| id != set_id || template.kind != kind);
                continue;
            }
            let (count, v9_scopes) = match (kind, format) {
                (Kind::Flows, _) => (count.into(), 0),
                (Kind::Options, Format::Ipfix) => (1..=count).contains(&set.u16()?).then_some((count.into(), 0))?,
                // v9 gives the lengths, in bytes, of the scope fields and of the others.
                (Kind::Options, _) => (usize::from(count / 4 + set.u16()? / 4), usize::from(count / 4)),
            };
            let mut template = Template { id, kind, fields: Vec::new(), shortest: 0, is_for_system: false };
            for index in 0..count {
                let number = set.u16()?;
                let length = set.u16()?;
                let element = if index < v9_scopes {
                    Element::v9_scope(number)
                } else if format == Format::Ipfix && number & ENTERPRISE_BIT != 0 {
                    Element::enterprise(set.u32()?, number & !ENTERPRISE_BIT)
                } else {
                    Element::standard(number)
                };
                template.is_for_system |= element == Some(Element::System);
                if index < MAX_FIELDS {
                    template.push(element, length);
                }
            }
            if id < FIRST_TEMPLATE || template.shortest == 0 {
                return None;
            }
            if count > MAX_FIELDS {
                counters.over_limit += 1;
                continue;
            }
            if self.0.len() == MAX_TEMPLATES {
                counters.over_limit += 1;
                self.0.remove(0);
            }
            self.0.push(template);
        }
        Some(())
    }
}
