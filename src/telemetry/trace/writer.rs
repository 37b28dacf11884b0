//! Writing a trace of bounded size: when the file has half the allowance, it becomes `FILE.1`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::{Entry, HEADINGS, Row, TRAFFIC_HEADINGS, VERSION_LINE, Version};

pub struct Writer {
    path: PathBuf,
    file_limit: u64,
    version: Version,
    /// The open file, and its length up to the last whole line.
    file: Option<(File, u64)>,
}

fn header(version: Version) -> String {
    let more = if version == Version::WithTraffic { &TRAFFIC_HEADINGS[..] } else { &[] };
    format!("{VERSION_LINE}{}\n{}\n", version as u32, [&HEADINGS, more].concat().join(","))
}

/// `None` for a row that this version cannot hold.
fn line(row: &Row, version: Version) -> Option<String> {
    let (rtt, more) = match (row.entry, version) {
        (Entry::Probe(rtt), Version::Probes) => (Some(rtt), String::new()),
        (Entry::Probe(rtt), Version::WithTraffic) => (Some(rtt), ",".repeat(TRAFFIC_HEADINGS.len())),
        (Entry::Traffic(..), Version::Probes) => return None,
        (Entry::Traffic(kind, figures), Version::WithTraffic) => (
            figures.rtt,
            format!(",{},{},{:.4},{:.4}", kind.word(), figures.hosts, figures.resent.0, figures.unanswered.0),
        ),
    };
    let rtt = rtt.and_then(|rtt| rtt.finite()).map(|ms| format!("{ms:.3}")).unwrap_or_default();
    Some(format!("{:.3},{},{},{rtt}{more}\n", row.time.elapsed().as_secs_f64(), row.prefix, row.link))
}

impl Writer {
    pub fn new(path: PathBuf, max_size: u64, version: Version) -> Self {
        Self { path, file_limit: max_size / 2, version, file: None }
    }

    /// Rows must be in order of time. After an error the next call starts afresh.
    pub fn write(&mut self, rows: &[Row]) -> io::Result<()> {
        let (mut file, mut length) = self.file.take().map_or_else(|| self.open(), Ok)?;
        let mut pending = String::new();
        for line in rows.iter().filter_map(|row| line(row, self.version)) {
            if length + (pending.len() + line.len()) as u64 > self.file_limit {
                append(&mut file, length, &pending)?;
                pending.clear();
                self.set_aside()?;
                (file, length) = self.open()?;
            }
            pending += &line;
        }
        length = append(&mut file, length, &pending)?;
        self.file = Some((file, length));
        Ok(())
    }

    fn set_aside(&self) -> io::Result<()> {
        let mut previous = self.path.clone().into_os_string();
        previous.push(".1");
        fs::rename(&self.path, previous)
    }

    /// Continues a recording, less any line that a crash cut short. Never touches another file.
    fn open(&self) -> io::Result<(File, u64)> {
        let mut file = File::options().read(true).append(true).create(true).open(&self.path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a file; move it away"));
        }
        let headers = [Version::Probes, Version::WithTraffic].map(header);
        let header = header(self.version);
        let mut start = Vec::new();
        (&file).take(headers[1].len() as u64).read_to_end(&mut start)?;
        if headers.iter().any(|other| *other != header && start.starts_with(other.as_bytes())) {
            self.set_aside()?;
            return self.open();
        }
        start.truncate(header.len());
        if !header.as_bytes().starts_with(&start) {
            return Err(io::Error::other("it holds something other than a recording of this version; move it away"));
        }
        if start.len() < header.len() {
            file.set_len(0)?;
            let length = append(&mut file, 0, &header)?;
            return Ok((file, length));
        }
        let end = file.metadata()?.len();
        let mut tail = vec![0; end.min(4_096) as usize];
        let from = end - tail.len() as u64;
        file.read_exact_at(&mut tail, from)?;
        let length = tail.iter().rposition(|byte| *byte == b'\n').map_or(end, |last| from + last as u64 + 1);
        file.set_len(length)?;
        Ok((file, length))
    }
}

/// Writes all of `text` or none of it, and gives the new length.
fn append(file: &mut File, length: u64, text: &str) -> io::Result<u64> {
    if let Err(error) = file.write_all(text.as_bytes()) {
        let _ = file.set_len(length);
        return Err(error);
    }
    Ok(length + text.len() as u64)
}
