//! Requests to read registers, and their answers, as bytes.

use crc::{CRC_16_MODBUS, Crc};

use crate::window::Look;

/// What one request may ask for.
pub(super) const MAX_WORDS: u16 = 125;
/// Set in the function code of a refusal.
const REFUSED: u8 = 0x80;
/// The length of the longer form of a request.
const TCP_REQUEST: usize = 12;
const RTU_REQUEST: usize = 8;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// Each table's discriminant is the function that reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Table {
    Holding = 3,
    Input = 4,
}

/// Some neighbouring words of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub(super) table: Table,
    pub(super) address: u16,
    pub(super) count: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Two bytes for each word.
    Words(Vec<u8>),
    /// With the code of the exception.
    Refused(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Rtu,
    Tcp { transaction: u16 },
}

/// A request to one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub framing: Framing,
    pub unit: u8,
    pub request: Request,
}

impl Query {
    pub fn to_bytes(self) -> Vec<u8> {
        let Request {
            table,
            address,
            count,
        } = self.request;
        self.frame(
            &[
                &[table as u8][..],
                &address.to_be_bytes(),
                &count.to_be_bytes(),
            ]
            .concat(),
        )
    }

    /// The answer and its frame, wherever in `received` it is: noise or an echo may come first.
    pub fn find_answer(self, received: &[u8]) -> Option<(Answer, &[u8])> {
        (0..received.len()).find_map(|start| {
            let (answer, length) = self.answer(&received[start..]).ok()?;
            Some((answer, &received[start..start + length]))
        })
    }

    fn frame(self, message: &[u8]) -> Vec<u8> {
        let body = [&[self.unit], message].concat();
        match self.framing {
            Framing::Rtu => [&body[..], &CRC.checksum(&body).to_le_bytes()].concat(),
            Framing::Tcp { transaction } => {
                let length = body.len() as u16;
                [
                    &transaction.to_be_bytes()[..],
                    &[0, 0],
                    &length.to_be_bytes(),
                    &body,
                ]
                .concat()
            }
        }
    }

    /// The answer with which `bytes` begin, and its length. It is one if framing its message gives
    /// the same bytes, which checks the unit, the CRC, the transaction and the length at once.
    fn answer(self, bytes: &[u8]) -> Result<(Answer, usize), Look> {
        let start = if self.framing == Framing::Rtu { 1 } else { 7 };
        let (function, words) = (self.request.table as u8, usize::from(self.request.count));
        let (answer, end) = match *bytes.get(start..start + 2).ok_or(Look::Wait)? {
            [code, exception] if code == function | REFUSED => {
                (Answer::Refused(exception), start + 2)
            }
            [code, length] if code == function && usize::from(length) == 2 * words => {
                let end = start + 2 + 2 * words;
                (
                    Answer::Words(bytes.get(start + 2..end).ok_or(Look::Wait)?.to_vec()),
                    end,
                )
            }
            _ => return Err(Look::Advance(1)),
        };
        let frame = self.frame(&bytes[start..end]);
        match bytes.get(..frame.len()).ok_or(Look::Wait)? == frame {
            true => Ok((answer, frame.len())),
            false => Err(Look::Advance(1)),
        }
    }

    /// The query that `bytes` begin with, in either framing, and its length.
    fn parse(bytes: &[u8; TCP_REQUEST]) -> Option<(Self, usize)> {
        let tcp = Framing::Tcp {
            transaction: u16::from_be_bytes([bytes[0], bytes[1]]),
        };
        [(Framing::Rtu, 0, RTU_REQUEST), (tcp, 6, TCP_REQUEST)]
            .into_iter()
            .find_map(|(framing, start, length)| {
                let &[unit, function, a, b, c, d] = bytes[start..].first_chunk()?;
                let table = [Table::Holding, Table::Input]
                    .into_iter()
                    .find(|table| *table as u8 == function)?;
                let request = Request {
                    table,
                    address: u16::from_be_bytes([a, b]),
                    count: u16::from_be_bytes([c, d]),
                };
                let query = Self {
                    framing,
                    unit,
                    request,
                };
                let is_query =
                    (1..=MAX_WORDS).contains(&request.count) && query.to_bytes() == bytes[..length];
                is_query.then_some((query, length))
            })
    }
}

/// The query and the answer with which `bytes` begin, and the length of both.
pub(super) fn exchange(bytes: &[u8]) -> Result<(Query, Answer, usize), Look> {
    let (query, asked) =
        Query::parse(bytes.first_chunk().ok_or(Look::Wait)?).ok_or(Look::Advance(1))?;
    let (answer, answered) = query.answer(&bytes[asked..])?;
    Ok((query, answer, asked + answered))
}
