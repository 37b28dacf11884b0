//! The one place where bytes become text.

use std::io::{self, Read};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Streams `source` as UTF-8 without a byte-order mark.
///
/// UTF-16 is recognised by its mark, or by a zero byte beside the first character. Any other
/// byte that is not UTF-8 becomes U+FFFD, which is harmless in a comment; readers refuse it in a
/// value, because the code page cannot be known.
pub fn decode(mut source: impl Read) -> io::Result<impl Read> {
    let mut head = Vec::new();
    source.by_ref().take(2).read_to_end(&mut head)?;
    let encoding = match head[..] {
        [0xff, 0xfe] | [1..=255, 0] => UTF_16LE,
        [0xfe, 0xff] | [0, 1..=255] => UTF_16BE,
        _ => UTF_8,
    };
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding))
        .strip_bom(true)
        .build(io::Cursor::new(head).chain(source)))
}

/// `text` made safe for one line of a terminal or a log, and cut to a readable length.
pub fn excerpt(text: &str) -> String {
    /// Two lines of a terminal.
    const LONGEST: usize = 160;
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    let mut shown: String = text.chars().take(LONGEST).map(printable).collect();
    if text.chars().nth(LONGEST).is_some() {
        shown.push('…');
    }
    shown
}
