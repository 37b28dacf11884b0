//! Frames in, batches for the engine out.

use std::num::NonZeroU16;
use std::time::Duration;

use etherparse::{IpNumber, UdpHeader};

use super::analyser::Analyser;
use super::duplicates::Duplicates;
use super::sample::Sample;
use super::segment::Segment;
use super::taps::{self, Direction, Envelope, Tap};
use super::volumes::Volumes;
use crate::base::units::{LinkId, Share, Time};
use crate::engine::passive::observation::Observation;
use crate::engine::traffic::Sent;
use crate::net::headers::{Ethernet, Ip};

/// How often volumes are passed on: well within the shortest interval over which they are summed.
const VOLUME_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub taps: Vec<Tap>,
    pub max_cpu: Share,
    pub max_flows: usize,
    /// No exporter supplies them.
    pub counts_volumes: bool,
}

/// A captured packet.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub at: Time,
    pub interface: u32,
    /// This host sent it.
    pub is_outgoing: bool,
    /// Otherwise it begins with its IP header.
    pub is_ethernet: bool,
    /// Of a tag that the kernel has taken off, or has yet to put on.
    pub vlan: Option<u16>,
    /// With offload, its data goes on the wire in pieces of this size.
    pub piece: Option<NonZeroU16>,
    /// Before it was cut.
    pub length: u32,
    pub headers: &'a [u8],
}

#[derive(Debug, Default)]
pub struct Batch {
    pub observations: Vec<Observation>,
    pub volumes: Vec<Sent>,
}

pub struct Watcher {
    settings: Settings,
    sample: Sample,
    /// The sample before that, and when it ended. Its packets may still be waiting.
    earlier_sample: (Sample, Time),
    pub(super) analyser: Analyser,
    duplicates: Duplicates,
    volumes: Volumes,
    volumes_taken_at: Time,
}

impl Watcher {
    pub fn new(settings: Settings, sample: Sample) -> Self {
        Self {
            analyser: Analyser::new(settings.max_flows),
            duplicates: Duplicates::new(),
            volumes: Volumes::new(sample.salt.into()),
            volumes_taken_at: Time::ZERO,
            earlier_sample: (sample, Time::ZERO),
            settings,
            sample,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn reconfigure(&mut self, now: Time, settings: Settings) {
        self.analyser.set_max_flows(settings.max_flows);
        self.settings = settings;
        self.on_gap(now);
    }

    pub fn sample(&self) -> Sample {
        self.sample
    }

    pub fn set_sample(&mut self, now: Time, sample: Sample) {
        if sample.threshold > self.sample.threshold {
            // Flows come back that were not watched for a while.
            self.on_gap(now);
        }
        self.earlier_sample = (std::mem::replace(&mut self.sample, sample), now);
    }

    /// Packets up to `end` may have been missed, or may have a wrong time.
    pub fn on_gap(&mut self, end: Time) {
        self.analyser.on_gap(end);
    }

    pub fn flow_count(&self) -> usize {
        self.analyser.flow_count()
    }

    pub fn on_frame(&mut self, frame: &Frame<'_>) {
        let Some((ip, direction)) = self.unwrap(frame) else { return };
        let (earlier, changed_at) = self.earlier_sample;
        let sample = if frame.at < changed_at { earlier } else { self.sample };
        let segment = Segment::read(&ip, frame.piece);
        let watched = segment.as_ref().filter(|segment| sample.contains(segment.from, segment.to));
        match (direction, watched) {
            (Direction::Inbound, None) => {}
            (Direction::Inbound, Some(segment)) => {
                let flow = self.analyser.flow_of(segment.to, segment.from);
                self.analyser.on_inbound(frame.at, flow, segment);
            }
            // It was drawn at random, and stands for those that were not.
            (Direction::Outbound(link), None) => self.count(link, &ip, segment.as_ref(), frame, sample.share()),
            (Direction::Outbound(link), Some(segment)) => {
                let flow = self.analyser.flow_of(segment.from, segment.to);
                if !self.duplicates.is_copy(frame.at, flow, segment) {
                    self.analyser.on_outbound(frame.at, flow, link, segment);
                    self.count(link, &ip, Some(segment), frame, Share(1.0));
                }
            }
        }
    }

    fn unwrap<'a>(&self, frame: &Frame<'a>) -> Option<(Ip<'a>, Direction)> {
        let ethernet = if frame.is_ethernet { Some(Ethernet::read(frame.headers)?) } else { None };
        let packet = ethernet.map_or(frame.headers, |ethernet| ethernet.packet);
        let framing = (frame.headers.len() - packet.len()) as u32;
        let ip = Ip::read(packet, frame.length.saturating_sub(framing))?;
        let envelope = Envelope {
            interface: frame.interface,
            is_outgoing: frame.is_outgoing,
            ends: ethernet.map(|ethernet| (ethernet.source, ethernet.destination)),
            vlan: frame.vlan.or(ethernet.and_then(|ethernet| ethernet.vlan)),
            is_pppoe: ethernet.is_some_and(|ethernet| ethernet.is_pppoe),
            source: ip.source,
        };
        Some((ip, taps::direction(&self.settings.taps, &envelope)?))
    }

    /// `chance` is that which the packet had of being captured.
    fn count(&mut self, link: LinkId, ip: &Ip<'_>, segment: Option<&Segment<'_>>, frame: &Frame<'_>, chance: Share) {
        // Anyone can draw these from the site, and toward any address.
        let is_no_traffic = segment.is_some_and(|segment| segment.header.syn() || segment.header.rst());
        if !self.settings.counts_volumes || is_no_traffic {
            return;
        }
        let transport_header = match segment {
            Some(segment) => segment.header.slice().len() as u32,
            None if ip.protocol == IpNumber::UDP => UdpHeader::LEN as u32,
            None => 0,
        };
        // On the wire, each piece has its own headers.
        let headers = u64::from(ip.header_length + transport_header);
        let data = u64::from(ip.length).saturating_sub(headers);
        let pieces = frame.piece.map_or(1, |piece| data.div_ceil(piece.get().into()).max(1));
        let bytes = (data + pieces * headers) as f64 / chance.0;
        self.volumes.add(Sent { host: ip.destination, link, bytes: bytes as u64 });
    }

    /// What is due for the engine.
    pub fn take(&mut self, now: Time) -> Batch {
        let mut batch = Batch { observations: self.analyser.take(now), volumes: Vec::new() };
        if now - self.volumes_taken_at >= VOLUME_INTERVAL {
            self.volumes_taken_at = now;
            batch.volumes = self.volumes.take();
        }
        batch
    }
}
