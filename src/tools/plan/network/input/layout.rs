//! `[ibgp]` in a site file: who reflects routes to whom.

use std::net::Ipv4Addr;

use super::Names;
use super::site::MAX_ENTRIES;
use crate::base::input::document::{Parsed, Value};
use crate::tools::plan::network::graph::{Graph, NodeId};
use crate::tools::plan::network::routing::{Ibgp, MAX_REFLECTORS, Reflector};

pub fn read(value: Value<'_>, graph: &Graph, names: &Names) -> Parsed<Ibgp> {
    let table = value.section(&["multipath", "reflector", "sessions", "router-ids"])?;
    let reflectors = table.optional("reflector", |list| reflectors(list, names))?.unwrap_or_default();
    table.only_with(&["sessions"], !reflectors.is_empty(), "a reflector, as all routers have sessions without one")?;
    let session = |pair: Value<'_>| match pair.list(2, |node| names.node(node))?[..] {
        [a, b] if a != b => Ok((a, b)),
        _ => Err(pair.problem("a session is between two routers", "write sessions = [[\"r1\", \"r2\"]]")),
    };
    let sessions = table.optional("sessions", |list| list.list(MAX_ENTRIES, session))?.unwrap_or_default();
    let mut ibgp = Ibgp::new(graph.nodes.len(), &reflectors, &sessions);
    table.set("multipath", &mut ibgp.multipath, Value::flag)?;
    table.set("router-ids", &mut ibgp.router_ids, |ids| router_ids(ids, graph, names))?;
    Ok(ibgp)
}

fn reflectors(list: Value<'_>, names: &Names) -> Parsed<Vec<Reflector>> {
    let mut earlier: Vec<(NodeId, Option<String>)> = Vec::new();
    list.list(MAX_REFLECTORS, |value| {
        let table = value.section(&["node", "clients", "cluster"])?;
        let node = names.node(table.require("node", "node = \"<the router's label in the graph>\"")?)?;
        if earlier.iter().any(|(other, _)| *other == node) {
            return Err(table.at("node").invalid("is a reflector already", "list all its clients in one entry"));
        }
        let client = |value: Value<'_>| match names.node(value)? {
            client if client == node => Err(value.invalid("is the reflector itself", "remove it")),
            client => Ok(client),
        };
        let clients = table.require("clients", "clients = [\"r1\", \"r2\"]")?.list(MAX_ENTRIES, client)?;
        let name = table.optional("cluster", Value::name)?;
        let cluster = earlier.iter().position(|(_, other)| name.is_some() && *other == name).unwrap_or(earlier.len());
        earlier.push((node, name));
        Ok(Reflector { node, clients, cluster })
    })
}

/// They decide ties, so a guess for some among real ones for others would mislead.
fn router_ids(value: Value<'_>, graph: &Graph, names: &Names) -> Parsed<Vec<u32>> {
    let mut ids = vec![None; graph.nodes.len()];
    for (key, written) in value.entries()? {
        let id = written.text()?.parse::<Ipv4Addr>();
        let id = id.map_err(|_| written.invalid("is not a router ID", "write it as in \"192.0.2.1\""))?.to_bits();
        if ids.contains(&Some(id)) {
            return Err(written.invalid("is the ID of another router", "give each its own"));
        }
        ids[names.keyed(key, written)?] = Some(id);
    }
    let lacking =
        |node| value.problem(format!("`router-ids` lacks {}", graph.name(node)), "give every router's, or none");
    graph.node_ids().map(|node| ids[node].ok_or_else(|| lacking(node))).collect()
}
