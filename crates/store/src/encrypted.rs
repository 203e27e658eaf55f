//! An encrypted backup: a header line, a salt of 16 bytes, and then the backup in pieces of 64 KiB under
//! the STREAM construction of Hoang, Reyhanitabar, Rogaway and Vizár. The last piece is shorter.

use std::io::{self, BufRead, Cursor, Read, Write};
use std::path::Path;

use aead_stream::{NewStream, StreamBE32, StreamPrimitive};
use aes_gcm::Aes256Gcm;

use crate::{Error, Format, passphrase};

pub(crate) const FORMAT: Format = Format {
    kind: "encrypted backup",
    version: 1,
};
const PIECE_BYTES: usize = 64 << 10;
const TAG_BYTES: usize = 16;

/// Each salt gives a key that seals one stream, so the nonce can be fixed.
fn stream(cipher: Aes256Gcm) -> StreamBE32<Aes256Gcm> {
    StreamBE32::from_aead(cipher, &Default::default())
}

fn step(position: &mut u32) -> io::Result<()> {
    *position = position.checked_add(1).ok_or(io::ErrorKind::FileTooLarge)?;
    Ok(())
}

/// Encrypts what is written to it. The file is whole only after [`Encryptor::finish`].
pub struct Encryptor<W> {
    out: W,
    stream: StreamBE32<Aes256Gcm>,
    position: u32,
    piece: Vec<u8>,
}

impl<W: Write> Encryptor<W> {
    pub fn new(mut out: W, passphrase: &[u8]) -> io::Result<Self> {
        let salt = rand::random::<[u8; 16]>();
        out.write_all(&[FORMAT.header().as_bytes(), &salt].concat())?;
        Ok(Self {
            out,
            stream: stream(passphrase::cipher(passphrase, &salt).map_err(io::Error::other)?),
            position: 0,
            piece: Vec::with_capacity(PIECE_BYTES + TAG_BYTES),
        })
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.seal(true)
    }

    fn seal(&mut self, is_last: bool) -> io::Result<()> {
        (self.stream)
            .encrypt_in_place(self.position, is_last, &[], &mut self.piece)
            .map_err(|_| io::Error::other("cannot encrypt the backup"))?;
        self.out.write_all(&self.piece)?;
        self.piece.clear();
        step(&mut self.position)
    }
}

impl<W: Write> Write for Encryptor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(PIECE_BYTES - self.piece.len());
        self.piece.extend(&bytes[..taken]);
        if self.piece.len() == PIECE_BYTES {
            self.seal(false)?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Gives only bytes that are authentic and in their place.
pub(crate) struct Decryptor<R> {
    input: R,
    stream: StreamBE32<Aes256Gcm>,
    position: u32,
    piece: Cursor<Vec<u8>>,
    has_ended: bool,
}

impl<R: Read> Decryptor<R> {
    /// `input` is the file at `path`, past its header line.
    pub(crate) fn new(mut input: R, passphrase: &[u8], path: &Path) -> Result<Self, Error> {
        let mut salt = [0; 16];
        (input.read_exact(&mut salt)).map_err(|_| Error::damaged(path, "cut short"))?;
        let mut decryptor = Self {
            input,
            stream: stream(passphrase::cipher(passphrase, &salt)?),
            position: 0,
            piece: Cursor::default(),
            has_ended: false,
        };
        match decryptor.open_next() {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                Err(Error::Passphrase(format!(
                    "the passphrase does not open {}, or the file is damaged; check --passphrase-file",
                    path.display()
                )))
            }
            opened => opened.map(|()| decryptor).map_err(Error::io(path)),
        }
    }

    fn open_next(&mut self) -> io::Result<()> {
        let (mut piece, whole) = (Vec::new(), PIECE_BYTES + TAG_BYTES);
        let length = (&mut self.input)
            .take(whole as u64)
            .read_to_end(&mut piece)?;
        (self.stream)
            .decrypt_in_place(self.position, length < whole, &[], &mut piece)
            .map_err(|_| io::Error::from(io::ErrorKind::InvalidData))?;
        (self.piece, self.has_ended) = (Cursor::new(piece), length < whole);
        step(&mut self.position)
    }
}

impl<R: Read> Read for Decryptor<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.piece.fill_buf()?.is_empty() && !self.has_ended {
            self.open_next()?;
        }
        self.piece.read(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_file_opens_and_only_with_its_passphrase() {
        let plain = Vec::from_iter((0..2 * PIECE_BYTES).map(|at| (at / 1000) as u8));
        let mut file = Vec::new();
        let mut encryptor = Encryptor::new(&mut file, b"right").unwrap();
        encryptor.write_all(&plain).unwrap();
        encryptor.finish().unwrap();
        let open = |body: &[u8], passphrase: &[u8]| {
            let mut opened = Vec::new();
            let mut decryptor = Decryptor::new(body, passphrase, Path::new("file")).ok()?;
            decryptor.read_to_end(&mut opened).ok().map(|_| opened)
        };
        let body = &file[FORMAT.header().len()..];
        assert_eq!(open(body, b"right"), Some(plain));
        assert_eq!(open(body, b"wrong"), None);

        let (salt, rest) = body.split_at(16);
        let pieces = Vec::from_iter(rest.chunks(PIECE_BYTES + TAG_BYTES));
        let cut = [salt, pieces[0], pieces[1]].concat();
        let swapped = [salt, pieces[1], pieces[0], pieces[2]].concat();
        assert_eq!(
            [open(&cut, b"right"), open(&swapped, b"right")],
            [None, None]
        );
    }
}
