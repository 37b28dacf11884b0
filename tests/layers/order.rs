//! The rule that a layer imports only from the layers below it.

use crate::Fault;
use crate::resolve::Dependency;

/// Lowest first. Layers of one row may not import from each other.
pub const LAYERS: &[&[&str]] = &[
    &["base"],
    &["config"],
    &["engine"],
    &["net"],
    &["cooperation"],
    &["api"],
    &["telemetry"],
    &["daemon", "tools"],
    &["cli"],
];

/// For `lib.rs` to show to the benchmarks. It is above every layer, as `lib.rs` is.
const FACADE: &str = "internals";

fn height(layer: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&layer))
}

pub fn check(dependencies: &[Dependency]) -> Vec<Fault> {
    dependencies.iter().filter_map(|dependency| Some(Fault::at(dependency, broken_rule(dependency)?))).collect()
}

fn broken_rule(dependency: &Dependency) -> Option<String> {
    let from = dependency.from.get(1).filter(|layer| *layer != FACADE)?;
    let Some(own_height) = height(from) else {
        return Some(format!("`{from}` is in no layer: give it a place in tests/layers/order.rs"));
    };
    let to = dependency.to.get(1).filter(|layer| dependency.to[0] == "crate" && *layer != from)?;
    let place = match height(to) {
        Some(height) if height < own_height => return None,
        Some(height) if height == own_height => "beside",
        _ => "above",
    };
    Some(format!("`{from}` may not import from `{to}`, which is {place} it: {}", dependency.to.join("::")))
}
