//! `routepilot plan protect`.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::{Figure, VERSION, some_of};
use crate::base::table::Table;
use crate::base::units::Share;
use crate::tools::plan::network::failure::Failure;
use crate::tools::plan::network::graph::{Graph, Rate};
use crate::tools::plan::network::objective::max_utilization;
use crate::tools::plan::network::protect::{Protection, Request, Settings};

const SIGNALLING: &str = "Signalling is left to the routers: routepilot sets up no path and reserves nothing.";

#[derive(Serialize)]
pub struct Reservations {
    version: u32,
    objective_name: &'static str,
    #[serde(flatten)]
    scheme: Scheme,
    note: &'static str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    comparison: Vec<Scheme>,
    links: Vec<Link>,
    demands: Vec<Demand>,
}

#[derive(Serialize)]
pub struct Scheme {
    backup: String,
    sharing: String,
    /// The sum of all reservations.
    objective: Rate,
    /// Of the reservations.
    max_utilization: f64,
    oversubscription: f64,
    /// Counts of demands. An exposed one is carried, but some failure on its way has no backup.
    protected: usize,
    exposed: usize,
    rejected: usize,
    rejected_traffic: Rate,
}

#[derive(Serialize)]
struct Link {
    name: String,
    from: String,
    to: String,
    capacity: Rate,
    primary: Rate,
    reserved: Rate,
    utilization: f64,
    reserved_by_level: BTreeMap<u8, Rate>,
}

#[derive(Serialize)]
struct Demand {
    name: String,
    from: String,
    to: String,
    rate: Rate,
    level: u8,
    rejected: Option<String>,
    primary: Vec<String>,
    backups: Vec<Backup>,
    exposed_to: Vec<Element>,
}

#[derive(Serialize)]
struct Backup {
    protects: Vec<Element>,
    path: Vec<String>,
}

#[derive(Serialize)]
struct Element {
    kind: &'static str,
    name: String,
}

impl Scheme {
    pub fn of(graph: &Graph, settings: Settings, protection: &Protection<'_>) -> Self {
        let carried = protection.requests.iter().filter_map(|request| request.outcome.as_ref().ok());
        let rejected = protection.requests.iter().filter(|request| request.outcome.is_err());
        Self {
            backup: settings.repair.to_string(),
            sharing: settings.sharing.to_string(),
            objective: protection.reserved.iter().fold(0.0, |sum, rate| sum + rate),
            max_utilization: max_utilization(graph, &protection.reserved),
            oversubscription: protection.oversubscription(),
            protected: carried.clone().filter(|paths| paths.exposed.is_empty()).count(),
            exposed: carried.filter(|paths| !paths.exposed.is_empty()).count(),
            rejected: rejected.clone().count(),
            rejected_traffic: rejected.fold(0.0, |sum, request| sum + request.demand.rate),
        }
    }
}

impl Demand {
    fn of(graph: &Graph, request: &Request<'_>) -> Self {
        let elements = |failures: &[Failure]| {
            failures
                .iter()
                .map(|failure| Element { kind: failure.kind(), name: failure.name(graph).to_owned() })
                .collect()
        };
        let paths = request.outcome.as_ref().ok();
        let backups = paths.into_iter().flat_map(|paths| &paths.backups);
        let backups = backups
            .map(|one| Backup { protects: elements(&one.protects), path: graph.labels(one.path.iter().copied()) });
        Self {
            name: request.demand.label.clone(),
            from: graph.name(request.demand.from).to_owned(),
            to: graph.name(request.demand.to).to_owned(),
            rate: request.demand.rate,
            level: request.level,
            rejected: request.outcome.as_ref().err().map(ToString::to_string),
            primary: graph.labels(paths.into_iter().flat_map(|paths| &paths.primary).copied()),
            backups: backups.collect(),
            exposed_to: elements(paths.map_or(&[], |paths| &paths.exposed)),
        }
    }
}

impl Reservations {
    pub fn of(graph: &Graph, settings: Settings, protection: &Protection<'_>, comparison: Vec<Scheme>) -> Self {
        let links = graph.internal().map(|(id, from, to)| Link {
            name: graph.edges[id].label.clone(),
            from: graph.name(from).to_owned(),
            to: graph.name(to).to_owned(),
            capacity: graph.edges[id].capacity,
            primary: protection.primary[id],
            reserved: protection.reserved[id],
            utilization: protection.reserved[id] / graph.edges[id].capacity,
            reserved_by_level: protection.by_level.iter().map(|(level, rates)| (*level, rates[id])).collect(),
        });
        Self {
            version: VERSION,
            objective_name: "total-reservation",
            scheme: Scheme::of(graph, settings, protection),
            note: SIGNALLING,
            comparison,
            links: links.collect(),
            demands: protection.requests.iter().map(|request| Demand::of(graph, request)).collect(),
        }
    }

    fn link_table(&self) -> Table {
        let mut headings = vec!["LINK", "FROM", "TO", "CAPACITY", "PRIMARY", "RESERVED", "UTILISATION"];
        let levels = self.links.first().map(|link| &link.reserved_by_level).filter(|levels| levels.len() > 1);
        let levels: Vec<_> = levels.into_iter().flatten().map(|(level, _)| format!("LEVEL {level}")).collect();
        headings.extend(levels.iter().map(String::as_str));
        let mut table = Table::new(&headings);
        for link in &self.links {
            let (rates, share) = ([link.capacity, link.primary, link.reserved].map(Figure), Share(link.utilization));
            let parts: Vec<_> = link.reserved_by_level.values().take(levels.len()).map(|rate| Figure(*rate)).collect();
            let cells: [&dyn fmt::Display; 7] =
                [&link.name, &link.from, &link.to, &rates[0], &rates[1], &rates[2], &share];
            table.row(&cells.into_iter().chain(parts.iter().map(|part| part as _)).collect::<Vec<_>>());
        }
        table
    }
}

impl fmt::Display for Reservations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut schemes = Table::new(&[
            "BACKUP",
            "SHARING",
            "RESERVED",
            "OVERSUBSCRIPTION",
            "MAX UTILISATION",
            "PROTECTED",
            "EXPOSED",
            "REJECTED",
        ]);
        let others = self
            .comparison
            .iter()
            .filter(|one| (&one.backup, &one.sharing) != (&self.scheme.backup, &self.scheme.sharing));
        for one in [&self.scheme].into_iter().chain(others) {
            let (reserved, more, peak) =
                (Figure(one.objective), Share(one.oversubscription), Share(one.max_utilization));
            schemes.row(&[
                &one.backup,
                &one.sharing,
                &reserved,
                &more,
                &peak,
                &one.protected,
                &one.exposed,
                &one.rejected,
            ]);
        }
        write!(f, "{}\n{schemes}\n", self.link_table())?;
        let rejected: Vec<_> = self.demands.iter().filter(|one| one.rejected.is_some()).map(|one| &one.name).collect();
        if !rejected.is_empty() {
            let (traffic, names) = (Figure(self.scheme.rejected_traffic), some_of(&rejected, 8));
            writeln!(f, "Rejected for lack of room, {traffic} in all: {names}.")?;
            writeln!(f, "--ignore-capacity shows the capacity that all demands need.")?;
        }
        let exposed = self.demands.iter().flat_map(|demand| &demand.exposed_to);
        let mut exposed: Vec<_> = exposed.map(|element| format!("{}:{}", element.kind, element.name)).collect();
        exposed.sort_unstable();
        exposed.dedup();
        if !exposed.is_empty() {
            writeln!(f, "Some demands have no backup around {}.", some_of(&exposed, 12))?;
        }
        writeln!(f, "--json has the paths. {SIGNALLING}")
    }
}
