use testkit::Fault;
use testkit::http::Request;

use super::*;

fn has_range(request: &Request) -> bool {
    request.headers.get("range").is_some()
}

/// Answers that break the rules of ranges, each with whether a range can still be taken from it.
fn wrong_ranges() -> Vec<(Fault, bool)> {
    let restate = |text: Option<&'static str>| {
        Fault::custom(move |request, forward| {
            let mut response = forward(request);
            response.headers.remove("content-range");
            text.into_iter().fold(response, |response, text| response.header("content-range", text))
        })
    };
    let capped = Fault::custom(|request, forward| {
        let start: u64 = request.headers.get("range").unwrap()[6..].split('-').next().unwrap().parse().unwrap();
        forward(request.header("range", format!("bytes={start}-{}", start + 19_999)))
    });
    vec![
        (Fault::IgnoreRange, false),
        (Fault::ShiftRange(7), false),
        (Fault::Status(416), false),
        (restate(None), false),
        (restate(Some("nonsense")), false),
        (Fault::ShiftRange(-7), true),
        (capped, true),
    ]
}

#[tokio::test]
async fn a_download_resumes_for_as_long_as_it_advances() {
    let fixture = Fixture::start();
    fixture.faulty.inject(Fault::CutBody(20_000), ALWAYS, Request::reads_blob);
    let client = Client::new(Options { attempts: 2, ..options() });
    fixture.download(&client.repository(&fixture.faulty.reference("app").parse().unwrap())).await.unwrap();
    assert_eq!((client.counters().requests, client.counters().bytes_received), (15, 300_000));

    fixture.faulty.heal();
    fixture.faulty.inject(Fault::CutBody(0), ALWAYS, Request::reads_blob);
    assert!(fixture.download(&fixture.app()).await.unwrap_err().is_retryable());
}

#[tokio::test]
async fn a_download_starts_anywhere_within_the_blob() {
    let fixture = Fixture::start();
    let app = fixture.app();
    for from in [1, 299_999, 300_000] {
        let download = app.blob(&fixture.digest, from as u64).await.unwrap();
        assert_eq!(download.size(), Some(300_000));
        assert!(download.bytes(u64::MAX).await.unwrap() == fixture.blob[from..]);
    }
    assert_says(&app.blob(&fixture.digest, 300_001).await.err().unwrap(), "only 300000 bytes");
    assert_says(&app.range(&fixture.digest, 299_999, 2).await.err().unwrap(), "only 300000 bytes");
    fixture.read_range(&app, 0, 300_000).await;
    fixture.read_range(&app, 5, 0).await;

    let empty = fixture.registry.put_blob("app", b"");
    assert_eq!(app.blob_size(&empty).await.unwrap(), Some(0));
    assert!(app.blob_bytes(&empty, 0).await.unwrap().is_empty());
    let error = app.blob(&Digest::of(b"absent"), 0).await.err().unwrap();
    assert!(error.is_not_found() && !error.is_retryable(), "{error}");
}

#[tokio::test]
async fn a_wrong_answer_to_a_range_never_gives_wrong_bytes() {
    let fixture = Fixture::start();
    for (fault, is_usable) in wrong_ranges() {
        fixture.faulty.heal();
        fixture.faulty.inject(Fault::CutBody(1000), 1, Request::reads_blob);
        fixture.faulty.inject(fault, ALWAYS, has_range);
        let app = fixture.app().with_attempts(2);
        fixture.download(&app).await.unwrap();
        match app.range(&fixture.digest, 5000, 70_000).await.unwrap() {
            Ranged::Part(part) => assert!(is_usable && part.bytes(70_000).await.unwrap() == fixture.blob[5000..75_000]),
            Ranged::Ignored(whole) => assert!(!is_usable && whole.bytes(u64::MAX).await.unwrap() == fixture.blob),
        }
    }
}

#[tokio::test]
async fn an_ignored_range_costs_one_request() {
    let fixture = Fixture::start();
    fixture.faulty.inject(Fault::IgnoreRange, ALWAYS, has_range);
    let Ranged::Ignored(whole) = fixture.app().range(&fixture.digest, 10, 10).await.unwrap() else { panic!() };
    assert!(whole.bytes(u64::MAX).await.unwrap() == fixture.blob);
    assert_eq!(fixture.faulty.requests().len(), 1);
}

#[tokio::test]
async fn a_small_blob_is_checked_and_bounded() {
    let fixture = Fixture::start();
    let app = fixture.app();
    assert_says(&app.blob_bytes(&fixture.digest, 1000).await.unwrap_err(), "larger than the limit of 1000");
    fixture.faulty.inject(Fault::FlipByte(77), 1, Request::reads_blob);
    assert!(app.blob_bytes(&fixture.digest, 300_000).await.unwrap() == fixture.blob);
    fixture.faulty.inject(Fault::FlipByte(77), ALWAYS, Request::reads_blob);
    assert_says(&app.blob_bytes(&fixture.digest, 300_000).await.unwrap_err(), "digest mismatch");
}
