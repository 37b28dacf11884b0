//! What became of the exporters' datagrams, and what to do about those that could not be used.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// All datagrams, whatever became of them.
    pub datagrams: u64,
    /// Flows handed on.
    pub records: u64,
    /// Records of packets that the router dropped, or kept for itself.
    pub discarded: u64,
    /// Times that an exporter's uptime or sequence went back, or it sent from a new port.
    pub restarts: u64,
    /// Datagrams from an address that is not a listed exporter.
    pub unlisted: u64,
    /// Datagrams that are broken or of an unknown version. Flows ahead of the fault still count.
    pub malformed: u64,
    /// Sets of records that were dropped because their template is not known.
    pub before_template: u64,
    /// Streams, templates and sampling rates that were refused or pushed out to bound memory.
    pub over_limit: u64,
    /// Records and samples that have no IP destination or no size.
    pub unusable: u64,
    /// Sampling rates that no router can mean.
    pub implausible_sampling: u64,
    /// Records whose sampling rate had to be guessed.
    pub unknown_sampling: u64,
}

/// The counters that tell of a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    Unlisted,
    Malformed,
    BeforeTemplate,
    OverLimit,
    Unusable,
    ImplausibleSampling,
    UnknownSampling,
}

impl Counters {
    pub(super) fn add(&mut self, more: &Self) {
        self.datagrams += more.datagrams;
        self.records += more.records;
        self.discarded += more.discarded;
        self.restarts += more.restarts;
        self.unlisted += more.unlisted;
        self.malformed += more.malformed;
        self.before_template += more.before_template;
        self.over_limit += more.over_limit;
        self.unusable += more.unusable;
        self.implausible_sampling += more.implausible_sampling;
        self.unknown_sampling += more.unknown_sampling;
    }

    pub fn count(self, trouble: Trouble) -> u64 {
        match trouble {
            Trouble::Unlisted => self.unlisted,
            Trouble::Malformed => self.malformed,
            Trouble::BeforeTemplate => self.before_template,
            Trouble::OverLimit => self.over_limit,
            Trouble::Unusable => self.unusable,
            Trouble::ImplausibleSampling => self.implausible_sampling,
            Trouble::UnknownSampling => self.unknown_sampling,
        }
    }

    /// Those that have happened, each with its count.
    pub fn troubles(self) -> impl Iterator<Item = (Trouble, u64)> {
        Trouble::ALL.into_iter().map(move |trouble| (trouble, self.count(trouble))).filter(|(_, count)| *count > 0)
    }
}

impl Trouble {
    pub const ALL: [Self; 7] = [
        Self::Unlisted,
        Self::Malformed,
        Self::BeforeTemplate,
        Self::OverLimit,
        Self::Unusable,
        Self::ImplausibleSampling,
        Self::UnknownSampling,
    ];

    /// That of its counter.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unlisted => "unlisted",
            Self::Malformed => "malformed",
            Self::BeforeTemplate => "before_template",
            Self::OverLimit => "over_limit",
            Self::Unusable => "unusable",
            Self::ImplausibleSampling => "implausible_sampling",
            Self::UnknownSampling => "unknown_sampling",
        }
    }

    pub fn fix(self) -> &'static str {
        match self {
            Self::Unlisted => "if the sender is a router of yours, add its address to flows.exporters",
            Self::Malformed => "export NetFlow v5 or v9, IPFIX or sFlow v5, in datagrams that fit the path",
            Self::BeforeTemplate => "this ends with its next template, so have it send them every minute",
            Self::OverLimit => "export fewer kinds of record, with fewer fields",
            Self::Unusable => "export the destination address and the byte count, or 128 bytes of each sampled packet",
            Self::ImplausibleSampling => "flows.sampling applies instead, so set that or flows.sampling-override",
            Self::UnknownSampling => "have it export its sampler options every minute, or set flows.sampling-override",
        }
    }
}

/// What the exporter sent.
impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unlisted => "datagrams from an address that is not in flows.exporters",
            Self::Malformed => "malformed datagrams",
            Self::BeforeTemplate => "sets of records whose template is not known",
            Self::OverLimit => "streams, templates or sampling rates over the limit",
            Self::Unusable => "unusable records, with no IP destination or no size",
            Self::ImplausibleSampling => "sampling rates that cannot be true",
            Self::UnknownSampling => "records whose sampling rate is not known",
        })
    }
}
