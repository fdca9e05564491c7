//! Prints the size and the UUID of an image's root disk, and fetches little else.
//!
//!     cargo run --example read_disk -- STORE IMAGE

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, store, image] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: read_disk STORE IMAGE".into());
    };
    let disk = subfloor::Subfloor::open(store)?.open_disk(image)?;
    // The superblock of an EROFS starts at byte 1024.
    let mut uuid = [0; 16];
    disk.read_exact_at(&mut uuid, 1024 + 48)?;
    println!("{} bytes, UUID {:032x}", disk.size(), u128::from_be_bytes(uuid));
    Ok(())
}
