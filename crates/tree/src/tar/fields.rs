//! The encodings of a header's fixed fields.

use tar_core::{HEADER_SIZE, Header};

use crate::Fault;
use crate::error::quoted;

const CHECKSUM: std::ops::Range<usize> = 148..156;

/// The bytes before the first NUL.
pub(super) fn text(field: &[u8]) -> &[u8] {
    &field[..field.iter().position(|&byte| byte == 0).unwrap_or(field.len())]
}

pub(super) fn path(header: &Header) -> Vec<u8> {
    // star keeps times in the last 24 bytes of the prefix, and signs the header's end.
    let is_star = header.as_bytes().ends_with(b"tar\0");
    let prefix = text(&header.as_ustar().prefix[..if is_star { 131 } else { 155 }]);
    if header.as_bytes()[257..263] == *tar_core::USTAR_MAGIC && !prefix.is_empty() {
        [prefix, b"/", header.path_bytes()].concat()
    } else {
        header.path_bytes().to_vec()
    }
}

/// Octal text, or GNU's big-endian two's complement under a flag bit.
pub(super) fn signed(field: &[u8], name: &str) -> Result<i64, Fault> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i64::from((first << 1).cast_signed() >> 1);
            rest.iter().try_fold(top, |value, &byte| value.checked_mul(256)?.checked_add(byte.into()))
        }
        _ => {
            let start = field.iter().position(|byte| !b" \0".contains(byte)).unwrap_or(field.len());
            text(&field[start..]).trim_ascii().iter().try_fold(0_i64, |value, &digit| {
                value.checked_mul(8)?.checked_add(char::from(digit).to_digit(8)?.into())
            })
        }
    };
    value.ok_or_else(|| not_a_number(name, field))
}

pub(super) fn unsigned(field: &[u8], name: &str) -> Result<u64, Fault> {
    u64::try_from(signed(field, name)?).map_err(|_| not_a_number(name, field))
}

pub(super) fn decimal(digits: &[u8], name: &str) -> Result<u64, Fault> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).ok_or_else(|| not_a_number(name, digits))
}

pub(super) fn not_a_number(name: &str, field: &[u8]) -> Fault {
    Fault::Malformed(format!("{name} {} is not a valid number", quoted(field)))
}

/// Some old tars summed signed bytes.
pub(super) fn checksum_holds(block: &[u8; HEADER_SIZE]) -> bool {
    let bytes = || block[..CHECKSUM.start].iter().chain(b"        ").chain(&block[CHECKSUM.end..]);
    signed(&block[CHECKSUM], "checksum").is_ok_and(|stated| {
        stated == bytes().map(|&byte| i64::from(byte)).sum::<i64>()
            || stated == bytes().map(|&byte| i64::from(byte.cast_signed())).sum::<i64>()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_octal_and_binary_numbers() {
        assert_eq!(signed(b"  644 \0\0", "mode").unwrap(), 0o644);
        assert_eq!(signed(&[0; 8], "uid").unwrap(), 0);
        assert_eq!(signed(&[0x80, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0], "size").unwrap(), 1 << 33);
        assert_eq!(signed(&[0xff; 12], "mtime").unwrap(), -1);
        assert!(unsigned(&[0xff; 12], "size").is_err());
        assert!(signed(&[0x81; 12], "size").is_err());
        assert!(signed(b"0009\0", "mode").is_err());
    }
}
