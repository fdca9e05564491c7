use testkit::Fault;
use testkit::http::Response;

use super::*;

#[tokio::test]
async fn a_manifest_is_checked_and_bounded() {
    let fixture = Fixture::start();
    let (app, manifest) = (fixture.app(), fixture.manifest("a"));
    app.put_manifest("a", &manifest).await.unwrap();
    let error = app.manifest("absent").await.unwrap_err();
    assert!(error.is_not_found());
    assert_says(&error, &format!("the tag absent is not in {}/app", fixture.faulty.host()));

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
