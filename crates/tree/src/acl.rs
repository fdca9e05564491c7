//! POSIX ACLs in the form that Linux's xattr calls use: a version, then a tag, permissions and id for each entry.

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const ENTRY_SIZE: usize = 8;
const NO_ID: u32 = u32::MAX;

const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// Encodes the text that GNU tar, star and libarchive write.
///
/// An entry that has a name and no number is left out: the name belongs to the builder's machine.
pub(crate) fn from_text(text: &[u8]) -> Option<Vec<u8>> {
    let text = String::from_utf8_lossy(text);
    let lines = text.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split(','));
    let mut entries = Vec::new();
    for line in lines.map(str::trim).filter(|line| !line.is_empty()) {
        let (kind, who, permissions, number) = match line.split(':').collect::<Vec<_>>()[..] {
            [kind, permissions] => (kind, "", permissions, ""),
            [kind, who, permissions] => (kind, who, permissions, who),
            [kind, who, permissions, number] => (kind, who, permissions, number),
            _ => return None,
        };
        let tag = match (kind, who.is_empty()) {
            ("user" | "u", true) => OWNER,
            ("user" | "u", false) => USER,
            ("group" | "g", true) => OWNING_GROUP,
            ("group" | "g", false) => GROUP,
            ("mask" | "m", true) => MASK,
            ("other" | "o", true) => OTHER,
            _ => return None,
        };
        let id = match (who, number.parse()) {
            ("", _) => NO_ID,
            (_, Ok(id)) => id,
            ("root", _) => 0,
            _ => continue,
        };
        let bit = |letter| "-xw r".find(letter).and_then(|bit| u16::try_from(bit).ok());
        entries.push((tag, id, permissions.chars().try_fold(0, |bits, letter| Some(bits | bit(letter)?))?));
    }
    entries.sort_unstable();
    let mut acl = VERSION.to_vec();
    for (tag, id, permissions) in entries {
        acl.extend([&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    Some(acl)
}

/// Whether the ACL says no more than a mode does. Linux does not store such an access ACL.
pub(crate) fn is_only_mode(acl: &[u8]) -> bool {
    acl.len() <= VERSION.len() + 3 * ENTRY_SIZE
}

/// Whether Linux would accept the ACL. It denies all access to a file whose ACL it cannot read.
pub(crate) fn is_valid(acl: &[u8]) -> bool {
    let Some((entries, [])) = acl.strip_prefix(&VERSION).map(<[u8]>::as_chunks::<ENTRY_SIZE>) else { return false };
    let mut tags: Vec<u16> = entries.iter().map(|entry| u16::from_le_bytes([entry[0], entry[1]])).collect();
    tags.dedup_by(|next, tag| next == tag && [USER, GROUP].contains(tag));
    entries.iter().all(|entry| entry[2] <= 7 && entry[3] == 0)
        && matches!(
            tags[..],
            [OWNER, OWNING_GROUP, OTHER]
                | [OWNER, OWNING_GROUP, MASK, OTHER]
                | [OWNER, USER, OWNING_GROUP, MASK, OTHER]
                | [OWNER, OWNING_GROUP, GROUP, MASK, OTHER]
                | [OWNER, USER, OWNING_GROUP, GROUP, MASK, OTHER]
        )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_acl() {
        let gnu = from_text(b"user::rw-\nuser:7:r-x\t#effective:r--\ngroup::r--\nmask::r--\nother::---\n").unwrap();
        let star = from_text(b"user::rw-,group::r--,other::---,user:lp:r-x:7,user:nobody-here:rwx,mask::r--").unwrap();
        assert_eq!(gnu, star);
        assert_eq!(gnu[12..20], [2, 0, 5, 0, 7, 0, 0, 0]);
        assert!(is_valid(&gnu));
    }

    #[test]
    fn a_named_user_needs_a_mask() {
        assert!(!is_valid(&from_text(b"u::rw,u:7:r,g::r,o::r").unwrap()));
    }
}
