//! How rates and objectives are shown.

use std::fmt;

/// A number of unknown scale, to four digits or to its whole part.
pub struct Figure(pub f64);

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.abs() {
            0.0 => f.write_str("0"),
            size if !(1e-3..1e13).contains(&size) => write!(f, "{:.3e}", self.0),
            size => {
                let scale = 10_f64.powf((3.0 - size.log10().floor()).max(0.0));
                write!(f, "{}", (self.0 * scale).round() / scale)
            }
        }
    }
}
