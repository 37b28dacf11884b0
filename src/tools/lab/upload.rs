//! A TCP upload to a far host, and the sending kernel's own account of it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::Context;
use socket2::{Domain, Socket, Type};

use super::host::Host;

/// Of each read and write, on a machine that may be starved.
const PATIENCE: Duration = Duration::from_secs(60);

/// From TCP_INFO, as `ss` shows it.
#[derive(Clone, Copy, Debug)]
pub struct Upload {
    pub smoothed_rtt: Duration,
    pub min_rtt: Duration,
    /// With data, including those sent again.
    pub segments: u32,
    pub retransmitted: u32,
}

impl Upload {
    /// Sends so many bytes from `client` to `server` at `address`, and waits until all have arrived.
    pub fn run(client: &Host, server: &Host, address: SocketAddr, bytes: usize) -> anyhow::Result<Self> {
        let listener: TcpListener = server.enter(|| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            // A host that answers for a whole IPv6 prefix has none of its addresses.
            socket.set_freebind_v4(true)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            socket.bind(&address.into())?;
            socket.listen(1)?;
            Ok(socket.into())
        })?;
        let address = listener.local_addr()?;
        let mut sender = client.enter(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?))?;
        sender.set_write_timeout(Some(PATIENCE))?;
        sender.set_read_timeout(Some(PATIENCE))?;
        let (mut receiver, _) = listener.accept()?;
        std::thread::scope(|scope| {
            scope.spawn(|| receiver.read_exact(&mut vec![0; bytes]).and_then(|()| receiver.write_all(b".")));
            sender.write_all(&vec![0; bytes])?;
            sender.read_exact(&mut [0])
        })?;
        let account = client.run("ss", &["-Htin", "dst", &address.to_string()], "")?;
        Self::read(&account).with_context(|| format!("cannot make sense of `ss`: {account}"))
    }

    fn read(account: &str) -> Option<Self> {
        // Each figure is NAME:VALUE, or NAME:FIRST/SECOND.
        let parts = |name| account.split_whitespace().find_map(|word| Some(word.strip_prefix(name)?.split('/')));
        let delay = |name| Duration::try_from_secs_f64(parts(name)?.next()?.parse::<f64>().ok()? / 1e3).ok();
        let total = |name| parts(name)?.next_back()?.parse().ok();
        Some(Self {
            smoothed_rtt: delay("rtt:")?,
            min_rtt: delay("minrtt:")?,
            segments: total("data_segs_out:")?,
            retransmitted: total("retrans:").unwrap_or(0),
        })
    }
}
