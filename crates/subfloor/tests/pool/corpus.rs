use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::NamedTempFile;
use testkit::{Mount, corpus, diff_trees, run, tool};

use crate::support::cli;

/// Unpacked by `zstd` alone, and found by the layout that the manual gives.
fn mount_layer(pool: &Path, layer: &Value) -> Mount {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let name = format!("{}.{}.ext4.zst", layer["generation"], &text(&layer["data"]["digest"])[7..19]);
    let plain = NamedTempFile::new().unwrap();
    let stored = pool.join(text(&layer["shelf"])).join(text(&layer["digest"])).join(name);
    run(tool("zstd").arg("-dcq").arg(stored).stdout(plain.reopen().unwrap()));
    Mount::ext4(plain.path())
}

/// `SUBFLOOR_TEST_IMAGES` names other images of the corpus.
#[test]
fn real_images_equal_their_erofs_both_flattened_and_by_layer() {
    let cli = cli();
    for tag in std::env::var("SUBFLOOR_TEST_IMAGES").unwrap_or("debian".into()).split(' ') {
        let image = format!("oci:{}:{tag}", corpus().display());
        cli.ok(&["image", "export", &image, "-o", "root.erofs"]);
        let erofs = Mount::new(&cli.path("root.erofs"), "erofs", "loop,ro");

        for copy in ["first.ext4", "second.ext4"] {
            cli.ok(&["image", "export", &image, "-o", copy, "--format", "ext4"]);
        }
        run(tool("cmp").args([cli.path("first.ext4"), cli.path("second.ext4")]));
        assert_eq!(diff_trees(erofs.path(), Mount::ext4(&cli.path("first.ext4")).path()), [""; 0], "{tag}");

        cli.ok(&["pool", "--url", "pool", "publish", &image, tag]);
        let record: Value = serde_json::from_slice(&fs::read(cli.path("pool/images").join(tag)).unwrap()).unwrap();
        let layers = record["layers"].as_array().unwrap().iter().chain([&record["correction"]]);
        let lowers: Vec<_> = layers.map(|layer| mount_layer(&cli.path("pool"), layer)).collect();
        assert_eq!(diff_trees(erofs.path(), Mount::overlay(&lowers).path()), [""; 0], "{tag}");
        println!("{tag}: no difference; its correction takes {} bytes", record["correction"]["data"]["size"]);
    }
}
