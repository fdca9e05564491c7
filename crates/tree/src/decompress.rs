use std::io::{self, BufRead, Cursor, Read};

use flate2::bufread::MultiGzDecoder;

/// Told by a stream's first bytes, since media types and file names are often wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Compression {
    /// How many bytes [`Self::detect`] wants, unless the stream is shorter.
    pub const MAGIC_SIZE: usize = 10;

    pub fn detect(start: &[u8]) -> io::Result<Self> {
        let unsupported = |name| {
            let message = format!("it is compressed with {name}; only gzip, zstd and plain tar are supported");
            Err(io::Error::new(io::ErrorKind::Unsupported, message))
        };
        match start {
            [0x1f, 0x8b, 8, ..] => Ok(Self::Gzip),
            // A frame, or a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Ok(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => unsupported("xz"),
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y', ..] => unsupported("bzip2"),
            _ => Ok(Self::None),
        }
    }
}

/// The plain bytes of `input`, through every gzip member or zstd frame.
pub fn decompress<'a>(mut input: impl BufRead + Send + 'a) -> io::Result<Box<dyn Read + Send + 'a>> {
    let mut start = Vec::new();
    input.by_ref().take(Compression::MAGIC_SIZE as u64).read_to_end(&mut start)?;
    let compression = Compression::detect(&start)?;
    let input = Cursor::new(start).chain(input);
    Ok(match compression {
        Compression::None => Box::new(input),
        Compression::Gzip => Box::new(Named("gzip", MultiGzDecoder::new(input))),
        Compression::Zstd => Box::new(Named("zstd", zstd::Decoder::with_buffer(input)?)),
    })
}

/// The decoders' own words for a cut stream do not say what was cut.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::new(error.kind(), format!("the {} stream is cut short", self.0)),
            _ => error,
        })
    }
}
