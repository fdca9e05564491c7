//! What kind of filesystem to write.

use oci::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// As small as can be, with no journal and no `lost+found`.
    ReadOnly,
    /// Journalled. Without a size, it has a quarter of what it holds to spare, and at least 1 GiB.
    Writable { size: Option<u64> },
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub form: Form,
    pub uuid: [u8; 16],
    /// Over time all of a journal is written, and so takes room on the host.
    pub has_smallest_journal: bool,
}

impl Options {
    pub fn writable(size: u64, uuid: [u8; 16]) -> Self {
        Self { form: Form::Writable { size: Some(size) }, uuid, has_smallest_journal: false }
    }

    /// With a UUID that follows from `content`, a digest that covers the whole tree.
    pub fn derived(form: Form, content: &Digest) -> Self {
        let mut uuid = *content.bytes().first_chunk().expect("no digest is shorter than a UUID");
        // Version 8 of RFC 9562, which marks a UUID with a custom layout.
        uuid[6] = uuid[6] & 0x0f | 0x80;
        uuid[8] = uuid[8] & 0x3f | 0x80;
        Self { form, uuid, has_smallest_journal: false }
    }
}
