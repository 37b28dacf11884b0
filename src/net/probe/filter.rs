//! Socket filters. A raw socket would otherwise be handed a copy of every ICMP or TCP packet that
//! the host receives, and a packet socket every packet that it forwards too.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH,
    BPF_RET, BPF_RSH, BPF_SUB, BPF_W,
};
use socket2::SockFilter;

use super::identifiers::{FOR_DIAGNOSIS, Identifiers};
use super::packet::Transport;
use crate::base::units::Family;

const fn step(code: u32, operand: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, operand)
}

/// Skips `if_equal` or `otherwise` instructions.
const fn compare(value: u32, if_equal: u8, otherwise: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JEQ) as u16, if_equal, otherwise, value)
}

const ACCEPT: SockFilter = step(BPF_RET, u32::MAX);
const REJECT: SockFilter = step(BPF_RET, 0);
pub const NOTHING: [SockFilter; 1] = [REJECT];

/// Of TCP's flags: an answer to a SYN has one of them.
const SYN_OR_RST: u32 = 0x06;
const IPV4_HEADER_BYTES: u32 = 20;
const IPV6_HEADER_BYTES: u32 = 40;
const ICMP_HEADER_BYTES: u32 = 8;

// In the parts below, X is the offset of the ICMP, TCP or UDP header. Each part ends the program.

/// Passes the token in A if its identifier is one of `count` from `first` on.
fn identified(first: u16, count: u16) -> [SockFilter; 6] {
    [
        step(BPF_ALU | BPF_RSH, u16::BITS),
        step(BPF_ALU | BPF_SUB, first.into()),
        step(BPF_ALU | BPF_AND, u16::MAX.into()),
        // One more, as acknowledging a SYN's data may carry into the identifier.
        SockFilter::new((BPF_JMP | BPF_JGE) as u16, 1, 0, u32::from(count) + 1),
        ACCEPT,
        REJECT,
    ]
}

fn icmp_answers(first: u16) -> Vec<SockFilter> {
    let mut part = vec![step(BPF_LD | BPF_W | BPF_IND, 4)];
    part.extend(identified(first, Identifiers::COUNT));
    part
}

/// As [`icmp_answers`], and also the errors that quote a probe of a trace.
fn icmp_answers_and_hops(family: Family, first: u16) -> Vec<SockFilter> {
    // Our probes have no IP options.
    let (unreachable, time_exceeded, quoted_header) =
        if family == Family::V4 { (3, 11, IPV4_HEADER_BYTES) } else { (1, 3, IPV6_HEADER_BYTES) };
    let mut quoted = vec![step(BPF_LD | BPF_W | BPF_IND, ICMP_HEADER_BYTES + quoted_header + 4)];
    quoted.extend(identified(Identifiers::first_for_diagnosis(first), FOR_DIAGNOSIS));
    let kind = step(BPF_LD | BPF_B | BPF_IND, 0);
    let is_error = vec![kind, compare(unreachable, 1, 0), compare(time_exceeded, 0, quoted.len() as u8)];
    [is_error, quoted, icmp_answers(first)].into_iter().flatten().collect()
}

fn tcp_answers(first: u16) -> Vec<SockFilter> {
    let flags = [step(BPF_LD | BPF_B | BPF_IND, 13), step(BPF_ALU | BPF_AND, SYN_OR_RST), compare(0, 0, 1), REJECT];
    let token = [step(BPF_LD | BPF_W | BPF_IND, 8), step(BPF_ALU | BPF_SUB, 1)];
    flags.into_iter().chain(token).chain(identified(first, Identifiers::COUNT)).collect()
}

fn udp_to(ports: &[u16]) -> Vec<SockFilter> {
    let mut part = vec![step(BPF_LD | BPF_H | BPF_IND, 2)];
    for port in ports {
        part.extend([compare((*port).into(), 0, 1), ACCEPT]);
    }
    part.push(REJECT);
    part
}

/// For a raw socket. Passes packets that carry one of our identifiers, and ICMP errors, whose quoted probe is read later.
pub fn replies(family: Family, transport: Transport, first: u16) -> Vec<SockFilter> {
    let mut program = vec![match family {
        Family::V4 => step(BPF_LDX | BPF_B | BPF_MSH, 0),
        Family::V6 => step(BPF_LDX | BPF_IMM, 0),
    }];
    if transport == Transport::Tcp {
        program.extend(tcp_answers(first));
        return program;
    }
    let errors: &[u32] = if family == Family::V4 { &[3, 11, 12] } else { &[1, 2, 3, 4] };
    program.push(step(BPF_LD | BPF_B | BPF_IND, 0));
    for kind in errors {
        program.extend([compare(*kind, 0, 1), ACCEPT]);
    }
    program.extend(icmp_answers(first));
    program
}

/// For a packet socket. Passes answers to probes, but of ICMP errors only those for a trace: the others may be anyone's.
pub fn answers_on_wire(family: Family, first: u16, stamp_ports: &[u16]) -> Vec<SockFilter> {
    let parts = [
        (Transport::Icmp, icmp_answers_and_hops(family, first)),
        (Transport::Tcp, tcp_answers(first)),
        (Transport::Udp, udp_to(stamp_ports)),
    ];
    on_wire(family, parts)
}

/// For a packet socket. Passes every echo reply.
pub fn echo_replies_on_wire(family: Family) -> Vec<SockFilter> {
    let echo_reply = if family == Family::V4 { 0 } else { 129 };
    let part = vec![step(BPF_LD | BPF_B | BPF_IND, 0), compare(echo_reply, 0, 1), ACCEPT, REJECT];
    on_wire(family, [(Transport::Icmp, part)])
}

/// Hands a packet that starts with its IP header to the part for its protocol.
fn on_wire(family: Family, parts: impl IntoIterator<Item = (Transport, Vec<SockFilter>)>) -> Vec<SockFilter> {
    let mut program = match family {
        Family::V4 => vec![step(BPF_LDX | BPF_B | BPF_MSH, 0), step(BPF_LD | BPF_B | BPF_ABS, 9)],
        Family::V6 => vec![step(BPF_LDX | BPF_IMM, IPV6_HEADER_BYTES), step(BPF_LD | BPF_B | BPF_ABS, 6)],
    };
    for (transport, part) in parts {
        program.push(compare(transport.protocol(family).0.into(), 0, part.len() as u8));
        program.extend(part);
    }
    program.push(REJECT);
    program
}
