use oci::{Index, IndexFields};
use testkit::Fault;
use testkit::http::Response;

use super::*;

#[tokio::test]
async fn a_platform_is_found_past_attestations_with_or_without_its_variant() {
    let fixture = Fixture::start();
    let app = fixture.app();
    for (offered, wanted) in [("linux/arm64/v8", "linux/arm64"), ("linux/arm64", "linux/arm64/v8")] {
        let mut entries = Vec::new();
        for platform in ["unknown/unknown", "linux/amd64", offered] {
            let manifest = fixture.manifest(platform);
            app.put_manifest(&manifest.digest().to_string(), &manifest).await.unwrap();
            entries.push(Descriptor { platform: Some(platform.parse().unwrap()), ..manifest.descriptor() });
        }
        let index = Document::Index(Index::new(IndexFields::new(entries)));
        app.put_manifest("all", &index).await.unwrap();
        let (manifest, found) = app.image_manifest("all", &wanted.parse().unwrap()).await.unwrap();
        assert_eq!((manifest.annotations["note"].as_str(), found.unwrap().bytes()), (offered, index.bytes()));
    }
    let error = app.image_manifest("all", &"linux/riscv64".parse().unwrap()).await.unwrap_err();
    assert_says(&error, "there is only: linux/amd64, linux/arm64");
}

#[tokio::test]
async fn a_manifest_is_checked_and_bounded() {
    let fixture = Fixture::start();
    let (app, manifest) = (fixture.app(), fixture.manifest("a"));
    app.put_manifest("a", &manifest).await.unwrap();
    let error = app.manifest("absent").await.unwrap_err();
    assert!(error.is_not_found());
    assert_says(&error, &format!("manifest absent is not in {}/app", fixture.faulty.host()));

    let other = fixture.manifest("b").bytes().to_vec();
    fixture
        .faulty
        .inject(Fault::custom(move |request, forward| forward(request).body(other.clone())), ALWAYS, |_| true);
    for target in ["a".to_owned(), manifest.digest().to_string()] {
        assert_says(&app.manifest(&target).await.unwrap_err(), "digest mismatch");
    }
    fixture.faulty.heal();
    fixture.faulty.inject(Fault::custom(|_, _| Response::new(200).body(vec![b' '; 5 << 20])), 1, |_| true);
    assert_says(&app.manifest("a").await.unwrap_err(), "larger than the limit");
    let rewrite = Fault::custom(|request, forward| forward(request).header("docker-content-digest", Digest::of(b"")));
    fixture.faulty.inject(rewrite, 1, |_| true);
    assert_says(&app.put_manifest("a", &manifest).await.unwrap_err(), "rewritten");
}

#[tokio::test]
async fn referrers_are_listed_under_a_tag_where_the_registry_keeps_no_list() {
    let fixture = Fixture::start();
    let (app, subject) = (fixture.app(), fixture.manifest("subject"));
    let referrer = |note| {
        let fields = ManifestFields::clone(&Manifest::parse(fixture.manifest(note).bytes()).unwrap());
        Document::Manifest(Manifest::new(ManifestFields { subject: Some(subject.descriptor()), ..fields }))
    };
    for note in ["a", "b", "a"] {
        app.put_manifest(note, &referrer(note)).await.unwrap();
    }
    let keeps_list = Fault::custom(|request, forward| forward(request).header("oci-subject", "kept"));
    fixture.faulty.inject(keeps_list, 1, |_| true);
    app.put_manifest("c", &referrer("c")).await.unwrap();
    let list = app.manifest(&format!("sha256-{}", subject.digest().hex())).await.unwrap();
    let Document::Index(list) = list else { panic!("the list is no index") };
    let listed: Vec<_> =
        list.manifests.iter().map(|entry| (entry.artifact_type.as_deref(), &*entry.annotations["note"])).collect();
    assert_eq!(listed, [(Some(media_type::CONFIG), "a"), (Some(media_type::CONFIG), "b")]);
}
