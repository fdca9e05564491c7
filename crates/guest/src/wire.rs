//! The encoding of messages: a length, then fields in order, with integers little-endian.

use std::io::{self, Read, Write};
use std::net::Ipv4Addr;

/// Room for the largest command line and environment that Linux passes to a program by default.
const MAX_MESSAGE: usize = 2 << 20;

pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(input: &mut &[u8]) -> io::Result<Self>;

    /// Writes one message.
    fn send(&self, mut writer: impl Write) -> io::Result<()> {
        let mut bytes = vec![0; 4];
        self.put(&mut bytes);
        if bytes.len() - 4 > MAX_MESSAGE {
            return Err(invalid("a message is larger than 2 MiB"));
        }
        let length = length(bytes.len() - 4);
        bytes[..4].copy_from_slice(&length.to_le_bytes());
        writer.write_all(&bytes)
    }

    /// Reads one message.
    fn receive(mut reader: impl Read) -> io::Result<Self> {
        let mut length = [0; 4];
        reader.read_exact(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_MESSAGE {
            return Err(invalid("a message is larger than 2 MiB"));
        }
        let mut bytes = vec![0; length];
        reader.read_exact(&mut bytes)?;
        Self::take(&mut bytes.as_slice())
    }
}

pub(crate) fn invalid(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

/// A length as it is written. One that does not fit is beyond every limit, and stays so.
pub(crate) fn length(length: usize) -> u32 {
    u32::try_from(length).unwrap_or(u32::MAX)
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Wire for $integer {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend(self.to_le_bytes());
            }

            fn take(input: &mut &[u8]) -> io::Result<Self> {
                let (bytes, rest) = input.split_first_chunk().ok_or_else(|| invalid("a message is cut short"))?;
                *input = rest;
                Ok(Self::from_le_bytes(*bytes))
            }
        }
    )*};
}
integers!(u8, u16, u32, u64, i64);

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        u8::from(*self).put(out);
    }

    fn take(input: &mut &[u8]) -> io::Result<Self> {
        Ok(u8::take(input)? != 0)
    }
}

impl Wire for Ipv4Addr {
    fn put(&self, out: &mut Vec<u8>) {
        self.to_bits().put(out);
    }

    fn take(input: &mut &[u8]) -> io::Result<Self> {
        u32::take(input).map(Self::from_bits)
    }
}

/// Bytes that travel in one piece, where a `Vec<u8>` would go one at a time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bytes(pub Vec<u8>);

impl Wire for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        length(self.0.len()).put(out);
        out.extend_from_slice(&self.0);
    }

    fn take(input: &mut &[u8]) -> io::Result<Self> {
        let length = u32::take(input)? as usize;
        let bytes = input.split_off(..length).ok_or_else(|| invalid("a message is cut short"))?;
        Ok(Self(bytes.to_vec()))
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        Bytes(self.clone().into_bytes()).put(out);
    }

    fn take(input: &mut &[u8]) -> io::Result<Self> {
        Self::from_utf8(Bytes::take(input)?.0).map_err(|_| invalid("a message holds text that is not UTF-8"))
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        length(self.len()).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> io::Result<Self> {
        (0..u32::take(input)?).map(|_| T::take(input)).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> io::Result<Self> {
        bool::take(input)?.then(|| T::take(input)).transpose()
    }
}

/// Declares a struct, or an enum with numbered variants, together with its encoding.
macro_rules! message {
    ($(#[$meta:meta])* $vis:vis struct $name:ident { $($(#[$doc:meta])* $field:ident: $kind:ty,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $vis struct $name { $($(#[$doc])* pub $field: $kind,)* }

        impl $crate::wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::wire::Wire::put(&self.$field, out);)*
            }

            fn take(input: &mut &[u8]) -> std::io::Result<Self> {
                Ok(Self { $($field: $crate::wire::Wire::take(input)?,)* })
            }
        }
    };
    ($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[$doc:meta])* $tag:literal => $variant:ident $(($($field:ident: $kind:ty),*))?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $vis enum $name { $($(#[$doc])* $variant $(($($kind),*))?,)* }

        impl $crate::wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $(($($field),*))? => {
                        out.push($tag);
                        $($($crate::wire::Wire::put($field, out);)*)?
                    }
                )*}
            }

            fn take(input: &mut &[u8]) -> std::io::Result<Self> {
                match <u8 as $crate::wire::Wire>::take(input)? {
                    $($tag => Ok(Self::$variant $(($(<$kind as $crate::wire::Wire>::take(input)?),*))?),)*
                    _ => Err($crate::wire::invalid("a message is of an unknown kind")),
                }
            }
        }
    };
}
pub(crate) use message;
