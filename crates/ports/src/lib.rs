//! Decoders for what meters send on their ports. There is no I/O: bytes go in, telegrams come out.
//!
//! A [`Decoder`] listens for every [`Protocol`] at once, so nobody has to say which one a meter speaks.
//!
//! ```
//! use gridseal_ports::{Content, Decoder, Settings};
//!
//! let mut decoder = Decoder::new(&Settings::default());
//! let heard = decoder.push(b"noise/ABC5\r\n\r\n1-0:1.8.1(00012.5*kWh)\r\n!\r\n");
//! let Content::Telegram(telegram) = &heard[0].content else { return };
//! assert_eq!(telegram.registers.values().sum::<u64>(), 12_500_000);
//! ```

mod amount;
mod corroboration;
mod data;
mod decoder;
mod dlms;
pub mod modbus;
mod settings;
mod sml;
mod telegram;
mod text;
mod tic;
mod time;
mod window;

pub use amount::Scale;
pub use decoder::{Content, Decoder, Heard, Place, Protocol};
pub use settings::{Key, Keys, Position, Settings};
pub use telegram::{Attached, Telegram};
pub use text::is_p1_line;
