//! `[load]`: when traffic is moved between links for the sake of their load, and how much of it.

use std::time::Duration;

use crate::base::input::document::{Parsed, Value};
use crate::base::input::values::keywords;
use crate::base::units::Share;

keywords! {
    /// What a good spread of load is.
    pub enum Objective {
        MaxUtilization = "max-utilization",
        Fortz = "fortz",
        MeanDelay = "mean-delay",
    }
}

keywords! {
    /// How primaries and backups are chosen.
    pub enum Algorithm {
        /// Together, for the worst single failure.
        Joint = "joint",
        /// As by Amin et al.: primaries for the present load alone, and then backups for those.
        Separate = "separate",
    }
}

keywords! {
    /// Where a link's load is read.
    pub enum LoadSource {
        Counters = "counters",
        Flows = "flows",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Load {
    pub source: LoadSource,
    pub objective: Objective,
    pub algorithm: Algorithm,
    /// Primaries are re-optimised while a link is fuller than this.
    pub threshold: Share,
    /// Backups are re-optimised while one link's failure would leave another fuller than this.
    pub backup_threshold: Share,
    /// The part of its load that a plan must take off a link to be worth its moves.
    pub min_gain: Share,
    pub backup_min_gain: Share,
    /// Changes of primary in one re-optimisation.
    pub max_moves: usize,
    pub max_backup_moves: usize,
    pub backups: bool,
    /// Re-optimise this often even though no threshold is passed.
    pub schedule: Option<Duration>,
    /// How often load is measured.
    pub interval: Duration,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            source: LoadSource::Counters,
            objective: Objective::MaxUtilization,
            algorithm: Algorithm::Joint,
            threshold: Share(0.8),
            backup_threshold: Share(0.8),
            min_gain: Share(0.05),
            backup_min_gain: Share(0.05),
            max_moves: 100,
            max_backup_moves: 200,
            backups: true,
            schedule: None,
            interval: Duration::from_secs(10),
        }
    }
}

impl Load {
    pub fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&[
            "source",
            "objective",
            "algorithm",
            "threshold",
            "backup-threshold",
            "min-gain",
            "backup-min-gain",
            "max-moves",
            "max-backup-moves",
            "backups",
            "schedule",
            "interval",
        ])?;
        let moves = |v: Value<'_>| v.integer(1..=1_000_000);
        let mut load = Self::default();
        table.set("source", &mut load.source, Value::keyword)?;
        table.set("objective", &mut load.objective, Value::keyword)?;
        table.set("threshold", &mut load.threshold, Value::share)?;
        table.set("min-gain", &mut load.min_gain, gain)?;
        table.set("max-moves", &mut load.max_moves, moves)?;

        table.set("backups", &mut load.backups, Value::flag)?;
        let for_backups = ["algorithm", "backup-threshold", "backup-min-gain", "max-backup-moves"];
        table.only_with(&for_backups, load.backups, "backups = true")?;
        table.set("algorithm", &mut load.algorithm, Value::keyword)?;
        load.backup_threshold = table.optional("backup-threshold", Value::share)?.unwrap_or(load.threshold);
        load.backup_min_gain = table.optional("backup-min-gain", gain)?.unwrap_or(load.min_gain);
        table.set("max-backup-moves", &mut load.max_backup_moves, moves)?;

        table.set("interval", &mut load.interval, |v| {
            v.duration(Duration::from_millis(500)..=Duration::from_secs(300))
        })?;
        load.schedule = table.optional("schedule", |v| v.duration(load.interval..=Duration::from_secs(7 * 86_400)))?;
        Ok(load)
    }
}

fn gain(value: Value<'_>) -> Parsed<Share> {
    match value.share()? {
        gain if gain > Share(0.5) => Err(value.invalid("would leave overloaded links as they are", "use 50% or less")),
        gain => Ok(gain),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::input::document::Document;

    fn read(text: &str) -> anyhow::Result<Load> {
        Document::from_bytes("load.toml", text.as_bytes()).unwrap().read(Load::read)
    }

    #[test]
    fn empty_table_gives_the_defaults() {
        assert_eq!(read("").unwrap(), Load::default());
    }

    #[test]
    fn every_key_reaches_its_setting() {
        let text = "source = 'flows'\nobjective = 'fortz'\nthreshold = '50%'\nbackup-threshold = '75%'\nmin-gain = '25%'\n\
                    backup-min-gain = '12.5%'\nmax-moves = 3\nmax-backup-moves = 4\nschedule = '1h'\ninterval = '2s'\n\
                    algorithm = 'separate'";
        let expected = Load {
            source: LoadSource::Flows,
            objective: Objective::Fortz,
            algorithm: Algorithm::Separate,
            threshold: Share(0.5),
            backup_threshold: Share(0.75),
            min_gain: Share(0.25),
            backup_min_gain: Share(0.125),
            max_moves: 3,
            max_backup_moves: 4,
            backups: true,
            schedule: Some(Duration::from_secs(3_600)),
            interval: Duration::from_secs(2),
        };
        assert_eq!(read(text).unwrap(), expected);
    }

    #[test]
    fn backup_settings_follow_the_primary_ones_unless_given() {
        let load = read("threshold = '50%'\nmin-gain = '25%'").unwrap();
        assert_eq!((load.backup_threshold, load.backup_min_gain), (Share(0.5), Share(0.25)));
    }

    #[test]
    fn refuses_settings_that_could_not_take_effect() {
        for (text, complaint) in [
            ("backups = false\nmax-backup-moves = 5", "has no effect"),
            ("backups = false\nalgorithm = 'joint'", "has no effect"),
            ("interval = '100ms'", "out of range"),
            ("schedule = '5s'", "out of range"),
            ("max-moves = 0", "out of range"),
            ("min-gain = '90%'", "50% or less"),
        ] {
            assert!(read(text).unwrap_err().to_string().contains(complaint), "{text}");
        }
    }
}
