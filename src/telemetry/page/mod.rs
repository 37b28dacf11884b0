//! The page, and the routes that feed it.

mod destinations;
mod overview;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::history::reader::{Reader, Span};
use super::history::{series, totals};
use super::served::{Served, WithServed, json, unavailable};
use crate::api::Request;

/// One file, so that it can be saved, and needs no more than a proxy's one path.
const PAGE: &str = concat!(
    include_str!("page.html"),
    "<style>\n",
    include_str!("page.css"),
    "</style>\n<script>\n\"use strict\";\n",
    include_str!("text.js"),
    include_str!("chart.js"),
    include_str!("overview.js"),
    include_str!("destination.js"),
    include_str!("journal.js"),
    include_str!("main.js"),
    "</script>\n</html>\n",
);
/// The page may fetch from this server alone.
const CONTENT_POLICY: &str =
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:";
const DEFAULT_SPAN_MS: i64 = 3_600_000;
/// The most in one answer.
const EVENTS: u32 = 200;
const INCIDENTS: u32 = 50;
const TRACES: u32 = 3;

/// Milliseconds since 1970, or if negative, before now. The server's clock decides, as a browser's may be wrong.
#[derive(Deserialize)]
struct When {
    from: Option<i64>,
    to: Option<i64>,
    prefix: Option<IpNet>,
}

impl When {
    fn span(&self) -> Span {
        let now = Timestamp::now().as_millisecond();
        let absolute = |time: i64| if time < 0 { now + time } else { time };
        let end = self.to.map_or(now, absolute);
        self.from.map_or(end.saturating_sub(DEFAULT_SPAN_MS), absolute)..end
    }
}

pub fn routes() -> Router<Arc<Served>> {
    Router::new()
        .route("/", get(async || ([(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY)], Html(PAGE))))
        .route("/overview.json", get(overview))
        .route("/destinations.json", get(destinations))
        .route("/history.json", get(history))
        .route("/explain/{*prefix}", get(explain))
        .route("/incidents/{id}", get(ticket))
}

fn answer(value: &impl Serialize) -> Response {
    serde_json::to_string(value).map_or_else(|error| unavailable(&error.to_string()), json)
}

async fn overview(State(served): WithServed) -> Response {
    let recent = served.recent();
    let open = served.read_history(|reader| reader.open_incidents(INCIDENTS)).await;
    answer(&overview::of(recent.snapshots.back().map(Arc::as_ref), open.unwrap_or_default()))
}

async fn destinations(State(served): WithServed, when: Query<When>, asked: Query<destinations::Asked>) -> Response {
    let span = when.span();
    let recent = served.recent();
    let read = move |reader: &Reader| Ok((totals::of_destinations(reader, &span)?, reader.link_names().clone()));
    // Without a history the list still shows the present.
    let (totals, names) = served.read_history(read).await.unwrap_or_default();
    let links = recent.snapshots.back().iter().flat_map(|now| &now.links).map(|link| link.name.clone()).collect();
    let sources = destinations::Sources { readings: &recent.readings, links, totals, names };
    answer(&sources.list(&asked))
}

async fn history(State(served): WithServed, when: Query<When>) -> Response {
    let span = when.span();
    let prefix = when.prefix;
    let read = move |reader: &Reader| {
        let (points, traces) = match prefix {
            Some(prefix) => {
                (json!(series::of_destination(reader, prefix, &span)?), reader.traces(prefix, span.end, TRACES)?)
            }
            None => (json!(series::of_site(reader, &span)?), Vec::new()),
        };
        let traces: Vec<_> =
            traces.iter().map(|trace| json!({"time_ms": trace.time_ms, "text": trace.to_string()})).collect();
        Ok(json!({
            "from_ms": span.start,
            "to_ms": span.end,
            "points": points,
            "events": reader.events(&span, prefix, EVENTS)?,
            "incidents": reader.incidents(&span, prefix, INCIDENTS)?,
            "traces": traces,
        }))
    };
    served.read_history(read).await.map_or_else(|error| unavailable(&format!("{error:#}")), |found| answer(&found))
}

async fn explain(State(served): WithServed, Path(prefix): Path<IpNet>) -> Response {
    let explanation = served.ask(Request::Explain { prefix }).await;
    explanation.map_or_else(|error| (StatusCode::NOT_FOUND, format!("{error:#}\n")).into_response(), json)
}

async fn ticket(State(served): WithServed, Path(id): Path<i64>) -> Response {
    match served.read_history(move |reader| reader.ticket(id)).await {
        Ok(Some(ticket)) => ([(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], ticket.to_string()).into_response(),
        Ok(None) => (StatusCode::NOT_FOUND, format!("there is no incident {id}\n")).into_response(),
        Err(error) => unavailable(&format!("{error:#}")),
    }
}
