use testkit::{Mount, cases};

use crate::{compressed, message, plain};

#[test]
fn every_layer_case_gives_its_tree_or_is_refused() {
    for case in cases() {
        for write in [compressed, plain] {
            match (write(&case.image.image()), case.refusal) {
                (Ok(file), _) => case.check(Mount::erofs(file.path()).path()),
                (Err(error), None) => panic!("{}: {}", case.name, message(&error)),
                (Err(error), Some(words)) => {
                    let (message, layer) =
                        (message(&error), &case.image.manifest().layers.last().unwrap().digest.to_string());
                    assert!(message.contains(words) && message.contains(layer), "{}: {message}", case.name);
                }
            }
        }
    }
}
