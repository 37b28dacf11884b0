//! What the capture tells the engine about the site's TCP connections.
//!
//! Everything here comes from the site's own outbound segments, and from the acknowledgements that
//! match them (safety rule 15). A connection that was opened from outside counts only once the site
//! has sent data on it, so a scan or a SYN flood gives no observation. Nor do routepilot's own probes.

use std::net::IpAddr;
use std::time::Duration;

use crate::base::units::{LinkId, Time};
use crate::config::Dscp;

/// A flow that has news is reported this often. A stall and a repeated attempt do not wait.
pub const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// The engine is given at most so many a second. The capture watches fewer flows to stay under it.
pub const MAX_OBSERVATIONS_A_SECOND: u32 = 20_000;

/// The same for all of a connection's life, on whichever link, unless NAT gives it another address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FlowId(pub u64);

/// What one flow did on one link since it was last reported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Observation {
    /// When the last of these packets passed, which may be well before now.
    pub at: Time,
    /// The far end.
    pub host: IpAddr,
    /// The link by which the site's segments left. Replies may have come by any.
    pub link: LinkId,
    pub flow: FlowId,
    /// Of the site's segments.
    pub dscp: Dscp,
    /// Whether the far end's packets are being seen. Without them there is no progress to see, however
    /// well the flow does, and the only RTT is that of the handshake.
    pub sees_replies: bool,
    pub seen: Seen,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Seen {
    /// The site sent the first SYN of a connection.
    pub attempted: bool,
    /// The site's SYN was answered: by a SYN-ACK, by a reset, or as the site's next segment proves.
    pub answered: bool,
    /// Times that the site sent its SYN again, for want of an answer.
    pub repeated_attempts: u32,
    pub rtt: Option<RttSamples>,
    /// Segments with data as they go on the wire, including those sent again. A keep-alive and a
    /// probe of a closed window are none.
    pub sent: u32,
    /// Those of `sent` whose data had been sent before.
    pub resent: u32,
    /// The far end acknowledged something new.
    pub progressed: bool,
    /// The flow stalled, or stalled once more, and has made no progress since. So with `progressed`,
    /// the progress came first.
    pub stall: Option<Stall>,
}

/// Times from a segment to its acknowledgement. No sample comes from data that was sent twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RttSamples {
    /// At least one.
    pub count: u32,
    /// The least touched by delayed acknowledgements.
    pub min: Duration,
    pub mean: Duration,
}

/// The site sent data again after a wait in which the far end acknowledged nothing. One lost
/// segment at the end of a burst does that too, so one flow's stall proves little.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stall {
    /// How often in a row, from one.
    pub repeats: u32,
    /// How long the far end has been waited for.
    pub waited: Duration,
}
