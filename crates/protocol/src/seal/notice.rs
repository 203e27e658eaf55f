//! What a meter tells its provider about the series itself.

use alloc::vec::Vec;
use core::ops::Range;

use crate::payload::{self, NOTICE, varint};
use crate::wire::Reader;

const OVERDUE: u8 = 1;
const ROLLED_BACK: u8 = 2;
const GONE: u8 = 3;

/// The whole contents of an urgent sealed item.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Its station takes its items, and no receipt confirms them.
    Overdue,
    /// Its store has gone back in time, so it has used some numbers twice.
    RolledBack,
    /// The items with these numbers have left its journal, and cannot be sent again.
    Gone(Range<u32>),
}

impl Notice {
    /// What to seal.
    pub fn to_contents(&self) -> Vec<u8> {
        let mut body = Vec::new();
        match self {
            Self::Overdue => body.push(OVERDUE),
            Self::RolledBack => body.push(ROLLED_BACK),
            Self::Gone(numbers) => {
                body.push(GONE);
                varint::put(&mut body, numbers.start.into());
                varint::put(&mut body, numbers.end.into());
            }
        }
        let mut contents = Vec::new();
        payload::put_item(&mut contents, NOTICE, &[&body]);
        contents
    }

    /// The notice that `contents` are, if they are one that this release knows.
    pub fn from_contents(contents: &[u8]) -> Option<Self> {
        let mut items = payload::items(contents);
        let (Some(Ok((NOTICE, body))), None) = (items.next(), items.next()) else {
            return None;
        };
        let mut reader = Reader::new(body, "notice");
        let notice = match reader.u8().ok()? {
            OVERDUE => Self::Overdue,
            ROLLED_BACK => Self::RolledBack,
            GONE => {
                let mut number = || varint::read_u32(&mut reader).ok();
                Self::Gone(Some(number()?..number()?).filter(|numbers| !numbers.is_empty())?)
            }
            _ => return None,
        };
        reader.finish().ok().map(|()| notice)
    }
}
