//! Reads from an image's root disk while it is still in its registry, and then pulls the image.
//!
//!     cargo run --example read_disk -- STORE REFERENCE

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, store, reference] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: read_disk STORE REFERENCE".into());
    };
    let subfloor = subfloor::Subfloor::open(store)?;

    let disk = subfloor.open_disk(reference)?;
    // The superblock of an EROFS starts at byte 1024.
    let mut uuid = [0; 16];
    disk.read_exact_at(&mut uuid, 1024 + 48)?;
    println!("{} bytes, UUID {:032x}", disk.size(), u128::from_be_bytes(uuid));

    println!("pulled {}", subfloor.pull(reference)?);
    Ok(())
}
