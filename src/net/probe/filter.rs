//! Socket filters. A raw socket would otherwise be handed a copy of every ICMP or TCP packet that
//! the host receives.

use libc::{
    BPF_ALU, BPF_B, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, BPF_RSH, BPF_SUB, BPF_W,
};
use socket2::SockFilter;

use super::packet::Transport;
use crate::base::units::Family;
use crate::engine::control::ProbeId;

const fn step(code: u32, operand: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, operand)
}

/// Skips `if_equal` or `otherwise` instructions.
const fn compare(value: u32, if_equal: u8, otherwise: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JEQ) as u16, if_equal, otherwise, value)
}

pub const NOTHING: [SockFilter; 1] = [step(BPF_RET, 0)];

/// Passes packets that carry `tag` or that of its checks or contests, and ICMP errors, whose quoted probe is read later.
pub fn replies(family: Family, transport: Transport, tag: u32) -> Vec<SockFilter> {
    // X becomes the offset of the ICMP or TCP header.
    let mut program = vec![match family {
        Family::V4 => step(BPF_LDX | BPF_B | BPF_MSH, 0),
        Family::V6 => step(BPF_LDX | BPF_IMM, 0),
    }];
    if transport == Transport::Tcp {
        program.extend([step(BPF_LD | BPF_W | BPF_IND, 8), step(BPF_ALU | BPF_SUB, 1)]);
    } else {
        let errors: &[u32] = if family == Family::V4 { &[3, 11, 12] } else { &[1, 2, 3, 4] };
        program.push(step(BPF_LD | BPF_B | BPF_IND, 0));
        // To the accepting return: past the other errors and the three steps that check the tag.
        program.extend(errors.iter().enumerate().map(|(n, kind)| compare(*kind, (errors.len() - n + 2) as u8, 0)));
        program.push(step(BPF_LD | BPF_W | BPF_IND, 4));
    }
    program.extend([
        step(BPF_ALU | BPF_RSH, ProbeId::BITS + 2),
        compare(tag >> 2, 0, 1),
        step(BPF_RET, u32::MAX),
        step(BPF_RET, 0),
    ]);
    program
}
