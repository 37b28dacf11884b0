//! The real daemon, run on a lab host.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use serde_json::Value;

use super::Lab;
use super::host::{Host, Process};
use crate::api::{Request, socket};

/// Killed when dropped.
pub struct Daemon {
    pub process: Process,
    program: PathBuf,
    file: PathBuf,
}

impl Lab {
    /// Starts the daemon on the edge, and waits until it answers.
    pub fn start_daemon(&self, config: &str) -> anyhow::Result<Daemon> {
        self.start_daemon_with(&self.edge, Command::new(&self.program), &self.path("routepilot.toml"), config)
    }

    /// `command` ends in the program, and may wrap it or set its environment.
    pub fn start_daemon_with(
        &self,
        host: &Host,
        mut command: Command,
        file: &Path,
        config: &str,
    ) -> anyhow::Result<Daemon> {
        fs::write(file, config)?;
        let mut process = host.start(command.args(["run", "-c"]).arg(file), &file.with_extension("log"))?;
        let path = crate::config::control_socket(file)?;
        process.await_socket(&path)?;
        // The socket is bound early. An answer comes from the loop, so everything else has started too.
        socket::ask::<Value>(&path, &Request::Brief).with_context(|| process.log())?;
        Ok(Daemon { process, program: self.program.clone(), file: file.to_owned() })
    }
}

impl Daemon {
    /// Runs a client command, and gives what it printed.
    pub fn ask(&self, arguments: &[&str]) -> anyhow::Result<String> {
        let output = Command::new(&self.program).args(arguments).arg("-c").arg(&self.file).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    pub fn json(&self, arguments: &[&str]) -> anyhow::Result<Value> {
        Ok(serde_json::from_str(&self.ask(&[arguments, &["--json"]].concat())?)?)
    }

    /// The entry of `status --json` for `prefix`; null if there is none, or no answer.
    pub fn destination(&self, prefix: &str) -> Value {
        let status = self.json(&["status"]).unwrap_or_default();
        let mut destinations = status["destinations"].as_array().into_iter().flatten();
        destinations.find(|destination| destination["prefix"] == prefix).cloned().unwrap_or_default()
    }

    /// The log's lines about moves.
    pub fn moves(&self) -> Vec<String> {
        self.process
            .log()
            .lines()
            .filter_map(|line| line.split_once("INFO moved "))
            .map(|(_, rest)| format!("moved {rest}"))
            .collect()
    }
}
