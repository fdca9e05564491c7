//! What is known, without a boot set, of the order in which an uncompressed EROFS is read.

use std::collections::HashMap;
use std::io;

use disk::Index;
use erofs::Plain;
use tree::Libraries;

use super::flattened::Flattened;

/// The superblock leads to the other metadata, and a program to its libraries.
pub(super) fn add_leads(index: &mut Index, flattened: &Flattened, disk: &Plain) -> io::Result<()> {
    index.add_lead(&(0..disk.data().start), disk.data().end);
    let places: HashMap<_, _> = disk.contents().collect();
    let mut libraries = Libraries::new(&flattened.tree, &flattened.contents.spool);
    for (content, place) in disk.contents() {
        if index.can_lead(&place) {
            for library in libraries.of(content)?.iter().filter_map(|library| places.get(library)) {
                index.add_lead(&place, library.start);
            }
        }
    }
    Ok(())
}
