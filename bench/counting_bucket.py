"""As much of S3 as a collector uses, in memory, to count its requests. Moto is too slow for 200,000 keys."""

import bisect
import re
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

PAGE_SIZE = 1000


class Bucket(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, objects: dict[str, bytes]) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects = {key: (content, time.time() - 3600) for key, content in objects.items()}
        self.keys = sorted(objects)
        self.counts: Counter[str] = Counter()
        self.lock = threading.Lock()

    def put(self, key: str, content: bytes) -> None:
        if key not in self.objects:
            bisect.insort(self.keys, key)
        self.objects[key] = (content, time.time())

    def delete(self, key: str) -> str:
        if self.objects.pop(key, None):
            del self.keys[bisect.bisect_left(self.keys, key)]
        return f"<Deleted><Key>{key}</Key></Deleted>"

    def page(self, prefix: str, start: str, by_directory: bool) -> str:
        entries: list[str] = []
        index = bisect.bisect_left(self.keys, max(prefix, start))
        while index < len(self.keys) and (key := self.keys[index]).startswith(prefix):
            if len(entries) == PAGE_SIZE:
                return "".join(entries) + f"<NextContinuationToken>{key}</NextContinuationToken>"
            if by_directory and (slash := key.find("/", len(prefix))) >= 0:
                entries.append(f"<CommonPrefixes><Prefix>{key[:slash]}/</Prefix></CommonPrefixes>")
                index = bisect.bisect_left(self.keys, key[:slash] + "0")
            else:
                content, modified = self.objects[key]
                date = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(modified))
                fields = f"<Key>{key}</Key><Size>{len(content)}</Size><LastModified>{date}</LastModified>"
                entries.append(f"<Contents>{fields}</Contents>")
                index += 1
        return "".join(entries)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Bucket

    def answer(self) -> None:
        url, bucket = urlsplit(self.path), self.server
        key, query = url.path.removeprefix("/bucket").removeprefix("/"), dict(parse_qsl(url.query))
        sent = self.rfile.read(int(self.headers.get("content-length", 0)))
        kind = "LIST" if "list-type" in query else "DELETE" if self.command == "POST" else self.command
        status, body, modified = 200, b"", time.time()
        with bucket.lock:
            bucket.counts[kind] += 1
            if kind == "LIST":
                page = bucket.page(query["prefix"], query.get("continuation-token", ""), "delimiter" in query)
                body = f"<ListBucketResult>{page}</ListBucketResult>".encode()
            elif kind == "DELETE":
                deleted = "".join(map(bucket.delete, re.findall("<Key>(.*?)</Key>", sent.decode())))
                body = f"<DeleteResult>{deleted}</DeleteResult>".encode()
            elif kind == "PUT":
                bucket.put(key, sent)
            elif key in bucket.objects:
                body, modified = bucket.objects[key]
            else:
                status = 404
        self.send_response(status)
        self.send_header("content-length", str(len(body)))
        self.send_header("etag", '"0"')
        self.send_header("last-modified", formatdate(modified, usegmt=True))
        self.end_headers()
        self.wfile.write(b"" if kind == "HEAD" else body)

    do_GET = do_HEAD = do_PUT = do_POST = answer

    def log_message(self, format: str, *arguments: object) -> None:
        pass


@contextmanager
def counting_bucket(objects: dict[str, bytes]) -> Iterator[tuple[str, Counter[str]]]:
    """Yields the bucket's URL, and its requests by kind."""
    with Bucket(objects) as bucket:
        threading.Thread(target=bucket.serve_forever, daemon=True).start()
        yield f"s3://bucket?endpoint=http://127.0.0.1:{bucket.server_port}", bucket.counts
        bucket.shutdown()
