//! The socket filter, in classic BPF. It passes the TCP segments of the flows in the sample, and for
//! the volumes the same share of all other outbound packets, drawn at random. It cuts each after its
//! TCP header, or else after its IP headers.

use std::num::NonZeroU32;

use etherparse::{EtherType, IpNumber};
use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET,
    BPF_LD, BPF_LDX, BPF_LSH, BPF_MEM, BPF_MISC, BPF_MUL, BPF_RET, BPF_RSH, BPF_ST, BPF_STX, BPF_W, BPF_X,
};
use socket2::SockFilter;

use super::sample::{MULTIPLIER, RANK_SHIFT, Sample};
use crate::net::headers::{EXTENSIONS, MAX_EXTENSIONS, PPP_IP, PPPOE_HEADER_BYTES, PPPOE_SESSION, VLAN_TYPES};

// Of `linux/filter.h`.
const BPF_A: u32 = 0x10;
const BPF_TAX: u32 = 0x00;
const BPF_TXA: u32 = 0x80;

/// Where an untagged frame has its EtherType.
const ETHER_TYPE_OFFSET: u32 = 12;
/// In the frame. The kernel has taken one more off a frame that it received.
const MAX_TAGS: usize = 2;
/// IPv4's flag for more fragments, and its fragment offset.
const FRAGMENT_BITS: u32 = 0x3fff;

/// The program's variables.
#[derive(Clone, Copy)]
enum Cell {
    Source,
    Destination,
    Protocol,
    SourcePort,
    /// The bytes of the packet to pass.
    Cut,
}

/// The places that are jumped to, in the order in which they stand.
#[derive(Clone, Copy, PartialEq)]
enum Label {
    Watched,
    Ethernet,
    Tag(usize),
    Untagged,
    TypeIsIp,
    Ip,
    WholeV4,
    V6,
    Extension(usize),
    Transport,
    ByChance,
    Accept,
    Reject,
}

/// Where a comparison leads. `None` is the next instruction.
type Target = Option<Label>;

struct Instruction {
    code: u32,
    operand: u32,
    if_true: Target,
    if_false: Target,
}

#[derive(Default)]
struct Program {
    instructions: Vec<Instruction>,
    labels: Vec<(Label, usize)>,
}

/// Without interfaces it passes nothing.
pub fn program(interfaces: &[NonZeroU32], sample: Sample, counts_volumes: bool) -> Vec<SockFilter> {
    let mut program = Program::default();
    program.choose_interfaces(interfaces);
    program.read_packet(sample, counts_volumes);
    program.finish()
}

/// The same for Ethernet frames on a socket that has no interface.
#[cfg(test)]
pub fn program_for_any_frame(sample: Sample) -> Vec<SockFilter> {
    let mut program = Program::default();
    program.read_packet(sample, false);
    program.finish()
}

// X is the offset of the header that is being read.
impl Program {
    fn choose_interfaces(&mut self, interfaces: &[NonZeroU32]) {
        self.load_fact(libc::SKF_AD_IFINDEX);
        self.jump_if_any(interfaces.iter().map(|interface| interface.get()), Label::Watched);
        self.step(BPF_RET, 0);

        self.label(Label::Watched);
        self.load_fact(libc::SKF_AD_HATYPE);
        self.jump_if_any([libc::ARPHRD_ETHER.into()], Label::Ethernet);
        self.step(BPF_LDX | BPF_IMM, 0);
        self.load_fact(libc::SKF_AD_PROTOCOL);
        self.jump_if_any(ip_types(), Label::Ip);
        self.step(BPF_RET, 0);
    }

    fn read_packet(&mut self, sample: Sample, counts_volumes: bool) {
        self.skip_ethernet();
        self.label(Label::Ip);
        self.step(BPF_LD | BPF_B | BPF_IND, 0);
        self.step(BPF_ALU | BPF_RSH, 4);
        self.jump_if_any([6], Label::V6);
        self.compare(BPF_JEQ, 4, None, Some(Label::Reject));
        self.read_v4();
        self.read_v6();
        self.choose_flows(sample);

        self.label(Label::ByChance);
        if counts_volumes {
            self.load_fact(libc::SKF_AD_PKTTYPE);
            self.jump_if_any([libc::PACKET_HOST.into()], Label::Reject);
            self.load_fact(libc::SKF_AD_RANDOM);
            self.step(BPF_ALU | BPF_RSH, RANK_SHIFT);
            self.compare(BPF_JGE, sample.threshold, Some(Label::Reject), None);
        } else {
            self.jump(Label::Reject);
        }
        self.label(Label::Accept);
        self.step(BPF_LD | BPF_MEM, Cell::Cut as u32);
        self.step(BPF_RET | BPF_A, 0);
        self.label(Label::Reject);
        self.step(BPF_RET, 0);
    }

    fn skip_ethernet(&mut self) {
        self.label(Label::Ethernet);
        self.step(BPF_LDX | BPF_IMM, ETHER_TYPE_OFFSET);
        self.step(BPF_LD | BPF_H | BPF_IND, 0);
        self.jump_if_any(ip_types(), Label::TypeIsIp);
        for tag in 0..MAX_TAGS {
            self.jump_if_any(VLAN_TYPES.map(|kind| kind.0.into()), Label::Tag(tag));
            self.jump(Label::Untagged);
            self.label(Label::Tag(tag));
            self.advance(4);
            self.step(BPF_LD | BPF_H | BPF_IND, 0);
        }
        self.label(Label::Untagged);
        self.jump_if_any(ip_types(), Label::TypeIsIp);
        self.compare(BPF_JEQ, PPPOE_SESSION.0.into(), None, Some(Label::Reject));
        self.advance(2 + PPPOE_HEADER_BYTES as u32);
        self.step(BPF_LD | BPF_H | BPF_IND, 0);
        self.jump_if_any(PPP_IP.map(u32::from), Label::TypeIsIp);
        self.step(BPF_RET, 0);
        self.label(Label::TypeIsIp);
        self.advance(2);
    }

    fn read_v4(&mut self) {
        self.copy(BPF_W, 12, Cell::Source);
        self.copy(BPF_W, 16, Cell::Destination);
        self.copy(BPF_B, 9, Cell::Protocol);
        self.step(BPF_LD | BPF_H | BPF_IND, 6);
        self.compare(BPF_JSET, FRAGMENT_BITS, None, Some(Label::WholeV4));
        self.step(BPF_LD | BPF_IMM, IpNumber::IPV6_FRAGMENTATION_HEADER.0.into());
        self.step(BPF_ST, Cell::Protocol as u32);
        self.label(Label::WholeV4);
        // The header's length, in words.
        self.step(BPF_LD | BPF_B | BPF_IND, 0);
        self.step(BPF_ALU | BPF_AND, 0x0f);
        self.step(BPF_ALU | BPF_LSH, 2);
        self.advance_by_result();
        self.jump(Label::Transport);
    }

    fn read_v6(&mut self) {
        self.label(Label::V6);
        // The last word of each address.
        self.copy(BPF_W, 20, Cell::Source);
        self.copy(BPF_W, 36, Cell::Destination);
        self.copy(BPF_B, 6, Cell::Protocol);
        self.advance(etherparse::Ipv6Header::LEN as u32);
        for extension in 0..MAX_EXTENSIONS {
            self.step(BPF_LD | BPF_MEM, Cell::Protocol as u32);
            self.jump_if_any(EXTENSIONS.map(|kind| kind.0.into()), Label::Extension(extension));
            self.jump(Label::Transport);
            self.label(Label::Extension(extension));
            self.copy(BPF_B, 0, Cell::Protocol);
            // Its length, in units of eight bytes beyond the first.
            self.step(BPF_LD | BPF_B | BPF_IND, 1);
            self.step(BPF_ALU | BPF_ADD, 1);
            self.step(BPF_ALU | BPF_LSH, 3);
            self.advance_by_result();
        }
    }

    /// As [`Sample::contains`].
    fn choose_flows(&mut self, sample: Sample) {
        self.label(Label::Transport);
        self.step(BPF_STX, Cell::Cut as u32);
        self.step(BPF_LD | BPF_MEM, Cell::Protocol as u32);
        self.compare(BPF_JEQ, IpNumber::TCP.0.into(), None, Some(Label::ByChance));
        // The header's length, in words.
        self.step(BPF_LD | BPF_B | BPF_IND, 12);
        self.step(BPF_ALU | BPF_RSH, 4);
        self.step(BPF_ALU | BPF_LSH, 2);
        self.step(BPF_ALU | BPF_ADD | BPF_X, 0);
        self.step(BPF_ST, Cell::Cut as u32);

        self.copy(BPF_H, 0, Cell::SourcePort);
        self.step(BPF_LD | BPF_H | BPF_IND, 2);
        for cell in [Cell::SourcePort, Cell::Source, Cell::Destination] {
            self.step(BPF_LDX | BPF_MEM, cell as u32);
            self.step(BPF_ALU | BPF_ADD | BPF_X, 0);
        }
        self.step(BPF_ALU | BPF_ADD, sample.salt);
        self.step(BPF_ALU | BPF_MUL, MULTIPLIER);
        self.step(BPF_ALU | BPF_RSH, RANK_SHIFT);
        self.compare(BPF_JGE, sample.threshold, Some(Label::ByChance), Some(Label::Accept));
    }
}

impl Program {
    fn step(&mut self, code: u32, operand: u32) {
        self.instructions.push(Instruction { code, operand, if_true: None, if_false: None });
    }

    fn label(&mut self, label: Label) {
        self.labels.push((label, self.instructions.len()));
    }

    fn compare(&mut self, test: u32, operand: u32, if_true: Target, if_false: Target) {
        self.instructions.push(Instruction { code: BPF_JMP | test, operand, if_true, if_false });
    }

    fn jump(&mut self, label: Label) {
        self.compare(BPF_JA, 0, Some(label), None);
    }

    fn jump_if_any(&mut self, values: impl IntoIterator<Item = u32>, label: Label) {
        for value in values {
            self.compare(BPF_JEQ, value, Some(label), None);
        }
    }

    /// Something that the kernel knows of the packet.
    fn load_fact(&mut self, fact: libc::c_int) {
        self.step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + fact).cast_unsigned());
    }

    fn copy(&mut self, width: u32, offset: u32, cell: Cell) {
        self.step(BPF_LD | width | BPF_IND, offset);
        self.step(BPF_ST, cell as u32);
    }

    fn advance(&mut self, bytes: u32) {
        self.step(BPF_MISC | BPF_TXA, 0);
        self.step(BPF_ALU | BPF_ADD, bytes);
        self.step(BPF_MISC | BPF_TAX, 0);
    }

    fn advance_by_result(&mut self) {
        self.step(BPF_ALU | BPF_ADD | BPF_X, 0);
        self.step(BPF_MISC | BPF_TAX, 0);
    }

    fn finish(self) -> Vec<SockFilter> {
        let distance = |from: usize, target: Target| {
            let place = self.labels.iter().find(|(label, _)| Some(*label) == target);
            place.map_or(0, |(_, place)| place - from - 1)
        };
        let resolve = |(place, instruction): (usize, &Instruction)| {
            let Instruction { code, operand, if_true, if_false } = *instruction;
            let [if_true, if_false] = [if_true, if_false].map(|target| distance(place, target));
            debug_assert!(if_true.max(if_false) <= u8::MAX.into(), "a jump is too far");
            if code == BPF_JMP | BPF_JA {
                return SockFilter::new(code as u16, 0, 0, if_true as u32);
            }
            SockFilter::new(code as u16, if_true as u8, if_false as u8, operand)
        };
        self.instructions.iter().enumerate().map(resolve).collect()
    }
}

fn ip_types() -> [u32; 2] {
    [EtherType::IPV4.0.into(), EtherType::IPV6.0.into()]
}
