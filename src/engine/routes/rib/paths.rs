//! One router's paths to one prefix, packed into 16 bytes, because a full table has over a million.

use smallvec::SmallVec;

use super::sets::SetId;

#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub id: u32,
    pub set: SetId,
}

/// The unpacked form. Few sites have over four links, so it seldom allocates.
pub type PathList = SmallVec<[Path; 4]>;

#[derive(Debug)]
pub enum PackedPaths {
    Few(Path, Option<Path>),
    /// The outer box is half the size of the inner one, which has a length too.
    Many(Box<Box<[Path]>>),
}

const _: () = assert!(size_of::<PackedPaths>() == 16);

impl PackedPaths {
    pub fn pack(paths: &[Path]) -> Self {
        match *paths {
            [only] => Self::Few(only, None),
            [first, second] => Self::Few(first, Some(second)),
            _ => Self::Many(Box::new(paths.into())),
        }
    }

    pub fn unpack(&self) -> PathList {
        match self {
            Self::Few(only, None) => PathList::from_slice(&[*only]),
            Self::Few(first, Some(second)) => PathList::from_slice(&[*first, *second]),
            Self::Many(paths) => PathList::from_slice(paths),
        }
    }
}
