//! Creates an instance, works in it, clones it from a snapshot, and deletes all again.
//!
//!     cargo run --example sandbox -- STORE IMAGE
//!
//! The `subfloor` binary must be on `PATH`.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::time::Duration;

use subfloor::{Command, CreateOptions, Network, Source, Subfloor};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, store, image] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: sandbox STORE IMAGE".into());
    };
    tour(&Subfloor::open(store)?, image)
}

pub fn tour(subfloor: &Subfloor, image: &str) -> Result<(), Box<dyn Error>> {
    let mut options = CreateOptions::default();
    options.vm.network = Some(Network::None);
    let original = subfloor.create("example", Source::Image(image), &options)?;

    let mut script = tempfile::NamedTempFile::new()?;
    writeln!(script, "while read -r word; do echo $word | tr a-z A-Z | tee -a /heard; done")?;
    original.copy_in(script.path(), "/shout.sh")?;

    // Each answer comes while the command still runs.
    let ((its_stdin, mut to_guest), (from_guest, its_stdout)) = (io::pipe()?, io::pipe()?);
    let shout = Command::new(["sh", "/shout.sh"]).stdin(its_stdin).stdout(its_stdout);
    let instance = original.clone();
    let shouting = std::thread::spawn(move || instance.exec(shout.timeout(Duration::from_secs(120))));
    let mut answers = BufReader::new(from_guest).lines();
    for word in ["hello", "world"] {
        writeln!(to_guest, "{word}")?;
        println!("{word} -> {}", answers.next().ok_or("the command has ended early")??);
    }
    drop(to_guest);
    assert_eq!(shouting.join().expect("it does not panic")?.status, 0);

    original.snapshot("example", "after shouting")?;
    let clone = subfloor.create("example-clone", Source::Snapshot("example"), &options)?;
    let heard = clone.exec(Command::new(["cat", "/heard"]))?.stdout;
    assert_eq!(heard, b"HELLO\nWORLD\n");
    println!("{} has what {} wrote", clone.name(), original.name());

    clone.delete()?;
    original.delete()?;
    subfloor.delete_snapshot("example")?;
    Ok(())
}
