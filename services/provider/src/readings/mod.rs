//! Readings, stored once each: in blocks on sled, and as rows in PostgreSQL.

mod api;
mod block;
mod blocks;
pub(crate) mod corrections;
mod editor;
pub(crate) mod feed;
mod insert;
mod limit;
pub(crate) mod partitions;
mod replay;
mod rows;
#[cfg(test)]
mod rule_tests;
mod schema;
mod select;
mod storage;
mod stored;
#[cfg(test)]
mod tests;

use gridseal_store::Table;

use self::blocks::{Blocks, Ending};
pub(crate) use self::editor::Editor;
use self::insert::insert;
pub(crate) use self::insert::{Changes, insert_all};
pub(crate) use self::limit::Limit;
pub use self::rows::copy_into_sql;
pub use self::schema::MIGRATIONS;
pub(crate) use self::storage::{Place, Storage, storage_for};
pub(crate) use self::stored::{Arrival, ItemId, Source, Stored};

/// The readings of a provider on sled.
pub(crate) const BLOCKS: Blocks = Blocks(Table::new("readings"), Ending::Tail);
