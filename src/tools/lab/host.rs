//! Hosts, which are network namespaces, and the processes on them.
//!
//! The namespaces have no names: they last while a file or a process holds them. All processes
//! share a PID namespace whose first process waits on a pipe from us. So however we end, the
//! kernel ends them, and nothing is left behind.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{locate, wait_until};
use crate::net::sys;

/// Namespaces belong to a thread, so work in one gets a thread of its own.
fn on_own_thread<T: Send>(work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn new_namespace(kind: CloneFlags) -> anyhow::Result<()> {
    unshare(kind).map_err(|error| match error {
        Errno::EPERM => {
            anyhow!("cannot create the lab's namespaces: that takes CAP_SYS_ADMIN and CAP_NET_ADMIN, so run it as root")
        }
        other => anyhow!("cannot create the lab's namespaces: {other}"),
    })
}

pub(super) struct World {
    keeper: Child,
    processes: Arc<File>,
}

impl World {
    pub fn create() -> anyhow::Result<Self> {
        let keeper = on_own_thread(|| {
            new_namespace(CloneFlags::CLONE_NEWPID)?;
            Ok(Command::new(locate("cat")?)
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .process_group(0)
                .spawn()?)
        })?;
        Ok(Self { processes: Arc::new(File::open(format!("/proc/{}/ns/pid", keeper.id()))?), keeper })
    }

    pub fn host(&self) -> anyhow::Result<Host> {
        let network = on_own_thread(|| {
            new_namespace(CloneFlags::CLONE_NEWNET)?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let host = Host { network: Arc::new(network), processes: Arc::clone(&self.processes) };
        // A new namespace inherits some of the machine's settings.
        for scope in ["all", "default"] {
            host.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0")?;
            host.sysctl(&format!("ipv4/conf/{scope}/forwarding"), "1")?;
            host.sysctl(&format!("ipv6/conf/{scope}/forwarding"), "1")?;
            host.sysctl(&format!("ipv6/conf/{scope}/accept_dad"), "0")?;
            host.sysctl(&format!("ipv6/conf/{scope}/keep_addr_on_down"), "1")?;
        }
        host.ip("link set lo up")?;
        Ok(host)
    }
}

impl Drop for World {
    fn drop(&mut self) {
        drop(self.keeper.stdin.take());
        // It can only finish once every other process has been reaped, which may yet be to come.
        let _ = wait_until("the lab has ended", Duration::from_secs(2), || !matches!(self.keeper.try_wait(), Ok(None)));
    }
}

#[derive(Clone)]
pub struct Host {
    network: Arc<File>,
    processes: Arc<File>,
}

impl Host {
    /// Runs `work` on this host. Sockets that it opens stay on it.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        on_own_thread(|| {
            setns(&*self.network, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// How `ip` can refer to this host's namespace.
    pub fn netns(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.network.as_raw_fd())
    }

    /// `setting` is a path below `/proc/sys/net`.
    pub fn sysctl(&self, setting: &str, value: &str) -> anyhow::Result<()> {
        self.enter(|| {
            fs::write(format!("/proc/sys/net/{setting}"), value)
                .with_context(|| format!("the lab cannot set net/{setting}"))
        })
    }

    /// For a thread that has entered this host.
    fn spawn(&self, command: &mut Command) -> anyhow::Result<Child> {
        setns(&*self.processes, CloneFlags::CLONE_NEWPID)?;
        // A group of its own, so that Ctrl-C reaches only us and the lab comes down in order.
        command.process_group(0).spawn().with_context(|| format!("cannot start {}", command.get_program().display()))
    }

    /// Starts a process that writes to the file `log`. On a busy machine it runs ahead of the short
    /// commands that build labs and watch them.
    pub fn start(&self, command: &mut Command, log: &Path) -> anyhow::Result<Process> {
        let file = File::create(log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let child = self.enter(|| {
            sys::raise_thread_share();
            self.spawn(command)
        })?;
        Ok(Process { child, log: log.to_owned() })
    }

    /// Runs a command to its end, whatever its exit status.
    pub fn output(&self, command: &mut Command, input: &str) -> anyhow::Result<Output> {
        let mut script = tempfile::tempfile()?;
        script.write_all(input.as_bytes())?;
        std::io::Seek::rewind(&mut script)?;
        command.stdin(script).stdout(Stdio::piped()).stderr(Stdio::piped());
        Ok(self.enter(|| self.spawn(command))?.wait_with_output()?)
    }

    /// Runs a program that must succeed, and gives what it printed.
    pub fn run(&self, program: &str, arguments: &[impl AsRef<OsStr>], input: &str) -> anyhow::Result<String> {
        let output = self.output(Command::new(locate(program)?).args(arguments), input)?;
        let [printed, complaint] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        ensure!(output.status.success(), "`{program}` failed: {complaint}{printed}{input}");
        Ok(printed)
    }

    /// Runs `ip` commands, one a line.
    pub fn ip(&self, commands: &str) -> anyhow::Result<String> {
        self.run("ip", &["-batch", "-"], commands)
    }

    /// The kernel's route to `address`, as `ip` prints it.
    pub fn route_toward(&self, address: &str) -> Option<String> {
        // IPv6 routes that share a next-hop object, as FRR's do, share a cached entry. Once one of
        // them is deleted, `route get` may fail for the others, though they carry traffic.
        let from_table = || {
            let matching = self.run("ip", &["-6", "route", "show", "match", address], "").ok()?;
            let length = |route: &&str| route.split([' ', '/']).nth(1).and_then(|length| length.parse::<u8>().ok());
            let is_sound = matching.lines().all(|route| !route.starts_with("unreachable"));
            matching.lines().max_by_key(length).filter(|route| is_sound && route.contains(" nhid ")).map(str::to_owned)
        };
        self.ip(&format!("route get {address}")).ok().or_else(from_table)
    }

    /// The link whose `wan-` interface the kernel would forward to `address` by.
    pub fn exit_toward(&self, address: &str) -> Option<String> {
        let route = self.route_toward(address)?;
        route.split_whitespace().find_map(|word| word.strip_prefix("wan-")).map(str::to_owned)
    }
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill(Pid::from_raw(self.child.id().try_into()?), signal)?)
    }

    pub fn await_exit(&mut self, patience: Duration) -> anyhow::Result<ExitStatus> {
        wait_until("the process exits", patience, || !matches!(self.child.try_wait(), Ok(None)))?;
        Ok(self.child.wait()?)
    }

    /// Of all its threads.
    pub fn cpu_time(&self) -> anyhow::Result<Duration> {
        Ok(nix::time::ClockId::pid_cpu_clock_id(Pid::from_raw(self.id().try_into()?))?.now()?.into())
    }

    /// A field of the kernel's account of it, such as `VmRSS`.
    pub fn memory_kib(&self, field: &str) -> anyhow::Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let figure = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
        Ok(figure.context("the process has ended")?.parse()?)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits for a server's socket to accept connections, and shows its log if it does not.
    pub(super) fn await_socket(&mut self, socket: &Path) -> anyhow::Result<()> {
        let listens = || std::os::unix::net::UnixStream::connect(socket).is_ok();
        let _ = wait_until("it listens", Duration::from_secs(30), || {
            listens() || !matches!(self.child.try_wait(), Ok(None))
        });
        ensure!(listens(), "nothing listens on {}:\n{}", socket.display(), self.log());
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}
