//! The move from sled.

use gridseal_api::Result;
use gridseal_store::{Span, Txn};

use super::edits::add;
use super::{Rows, sql};
use crate::readings::blocks::{meter_of, start_of};
use crate::readings::corrections::CORRECTIONS;
use crate::readings::{BLOCKS, Storage};

const ROWS_PER_COPY: usize = 8192;

/// Copies a provider's store on sled into an empty one in PostgreSQL.
pub fn copy_into_sql(from: &Txn, to: &Txn) -> Result<()> {
    to.copy_from(from, Some(&BLOCKS.0))?;
    let (mut rest, mut rows) = (Span::all(), Vec::new());
    while let Some((key, block)) = from.first(&BLOCKS.0, rest)? {
        let readings = block.unpack(start_of(&key)?.channel)?;
        let meter = meter_of(&key)?;
        rows.extend(readings.into_iter().map(|it| (meter.to_owned(), it)));
        if rows.len() >= ROWS_PER_COPY {
            add(sql(to)?, &std::mem::take(&mut rows));
            sql(to)?.flush()?;
        }
        rest = Span::all().after(key);
    }
    add(sql(to)?, &rows);
    let mut rest = Span::all();
    while let Some((meter, corrections)) = from.first(&CORRECTIONS, rest)? {
        Rows.publish_limit(
            to,
            &String::from_utf8_lossy(&meter),
            corrections.max_per_hour,
        )?;
        rest = Span::all().after(meter);
    }
    Ok(())
}
