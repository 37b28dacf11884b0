//! `[[class]]`: traffic that is measured and steered by itself.

use std::sync::Arc;

use super::{Dscp, Policies, Policy, Probing};
use crate::base::input::document::{Parsed, Value, suggest};

/// Each class multiplies the probes toward its destinations.
const MAX_CLASSES: usize = 8;
/// Destinations times their classes: of the configured ones, and again of the discovered ones.
pub(super) const MAX_CLASSED: usize = 4_096;

#[derive(Debug, PartialEq)]
pub struct Class {
    pub name: String,
    pub dscp: Dscp,
    pub policy: Arc<Policy>,
    /// Bytes of payload in its probes.
    pub size: Option<u16>,
}

/// In the file's order, which is the order in which they move.
pub(super) fn read_classes(list: Value<'_>, policies: &Policies) -> Parsed<Vec<Arc<Class>>> {
    let mut earlier: Vec<Arc<Class>> = Vec::new();
    list.list(MAX_CLASSES, |value| {
        let table = value.section(&["name", "dscp", "policy", "size"])?;
        let class = Arc::new(Class {
            name: table.require("name", "name = \"voice\"")?.name()?,
            dscp: Dscp::read(table.require("dscp", "dscp = \"EF\"")?)?,
            policy: table.optional("policy", |v| policies.named(v))?.unwrap_or_else(|| policies.fallback()),
            size: table.optional("size", |v| v.integer(44..=Probing::MAX_SIZE))?,
        });
        for other in &earlier {
            if other.name.eq_ignore_ascii_case(&class.name) {
                return Err(table.at("name").invalid("is a duplicate", "give each class a name of its own"));
            }
            if other.dscp == class.dscp {
                let complaint = format!("already belongs to class \"{}\"", other.name);
                return Err(table.at("dscp").invalid(complaint, "packets are told apart by their DSCP alone"));
            }
        }
        earlier.push(Arc::clone(&class));
        Ok(class)
    })
}

/// Those of `classes` that `list` names, in the order of `classes`.
pub(super) fn named(list: Value<'_>, classes: &[Arc<Class>]) -> Parsed<Vec<Arc<Class>>> {
    if list.items().is_empty() {
        return Ok(Vec::new());
    }
    let places = list.list(MAX_CLASSES, |value| {
        let name = value.text()?;
        classes.iter().position(|class| class.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let help = suggest(name, classes.iter().map(|class| class.name.as_str()));
            value.invalid("names an unknown class", if classes.is_empty() { "add a [[class]] table" } else { &help })
        })
    })?;
    Ok((0..classes.len()).filter(|place| places.contains(place)).map(|place| Arc::clone(&classes[place])).collect())
}
