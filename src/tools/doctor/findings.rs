//! What `doctor` found. The JSON is a public interface: add fields, never change them.

use std::fmt::{self, Display};

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Check {
    Privileges,
    Daemon,
    Numbers,
    Interface,
    RpFilter,
    Gateway,
    ProbeRoute,
    Target,
    Destination,
    Session,
    AddPath,
    Sandbox,
    RouterSetup,
    Capture,
    Flows,
    Inbound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Verdict {
    Ok,
    Warning,
    Broken,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: Check,
    /// A link's name, a router's or an exporter's address, or a prefix; empty for the box as a whole.
    subject: String,
    verdict: Verdict,
    message: String,
    fix: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Findings {
    version: u32,
    pub broken: usize,
    warnings: usize,
    findings: Vec<Finding>,
}

impl Findings {
    pub fn new() -> Self {
        Self { version: 1, broken: 0, warnings: 0, findings: Vec::new() }
    }

    pub fn append(&mut self, more: Self) {
        self.broken += more.broken;
        self.warnings += more.warnings;
        self.findings.extend(more.findings);
    }

    pub fn on(&mut self, check: Check, subject: impl Display) -> Topic<'_> {
        Topic { all: self, check, subject: subject.to_string() }
    }
}

/// Takes one verdict. A fault cannot be recorded without its fix.
#[must_use]
pub struct Topic<'a> {
    all: &'a mut Findings,
    check: Check,
    subject: String,
}

impl Topic<'_> {
    pub fn ok(self, message: impl Display) {
        self.record(Verdict::Ok, message.to_string(), None);
    }

    pub fn warning(self, message: impl Display, fix: impl Display) {
        self.all.warnings += 1;
        self.record(Verdict::Warning, message.to_string(), Some(fix.to_string()));
    }

    pub fn broken(self, message: impl Display, fix: impl Display) {
        self.all.broken += 1;
        self.record(Verdict::Broken, message.to_string(), Some(fix.to_string()));
    }

    fn record(self, verdict: Verdict, message: String, fix: Option<String>) {
        self.all.findings.push(Finding { check: self.check, subject: self.subject, verdict, message, fix });
    }
}

impl Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { check, subject, verdict, message, fix } in &self.findings {
            let verdict = match verdict {
                Verdict::Ok => "ok",
                Verdict::Warning => "warning",
                Verdict::Broken => "BROKEN",
            };
            let subject = match check {
                _ if subject.is_empty() => String::new(),
                Check::Session | Check::AddPath | Check::RouterSetup => format!("router {subject}: "),
                Check::Flows => format!("exporter {subject}: "),
                Check::Destination | Check::Inbound => format!("{subject}: "),
                _ => format!("link {subject}: "),
            };
            writeln!(f, "{verdict:8} {subject}{message}")?;
            if let Some(fix) = fix {
                writeln!(f, "{:8} fix: {fix}", "")?;
            }
        }
        writeln!(f, "\n{} checks; broken: {}, warnings: {}", self.findings.len(), self.broken, self.warnings)
    }
}
