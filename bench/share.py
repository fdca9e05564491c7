"""A share beside QEMU's virtiofsd, in the same guest with the same mount, and the front that Firecracker uses.

Beyond the target, the goal is 0.7 of virtiofsd's time.
"""

import os
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from harness import MB, Report, background, corpus_image, helper, run, scratch, subfloor, tool

ROUNDS = 5
VIRTIOFSD = "/usr/lib/qemu/virtiofsd"
# Each is timed in the guest, which has first forgotten all that it cached of the share.
JOBS = {
    "read 200 MB": "dd if=large of=/dev/null bs=1M status=none",
    "write 200 MB": "dd if=/dev/zero of=out/large bs=1M count=200 status=none",
    "walk 8,776 entries": "find walk -ls > /dev/null",
    "unpack 792 files": "tar -xf /tmp/unpack.tar -C out",
    "git status of 10,000 files": "git -C repository status --short",
}
TIMED = """cd /w; rm -rf out; mkdir out; sync; echo 3 > /proc/sys/vm/drop_caches
cat /tmp/unpack.tar /usr/bin/dd /usr/bin/find /usr/bin/tar /usr/bin/git /usr/bin/date > /dev/null
start=$(date +%s%N); {job}; echo $(($(date +%s%N) - start))"""


def make_tree(root: Path, files: int, largest: int) -> None:
    """With 16 files in each directory."""
    dice = random.Random(files)
    for number in range(files):
        path = root / f"{number // 256}/{number // 16}/{number}.c"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(dice.randbytes(dice.randrange(largest)))


def prepare(shared: Path) -> None:
    make_tree(shared / "walk", 8_228, 100)
    make_tree(shared / "unpack", 792, 30_000)
    make_tree(shared / "repository", 10_000, 2_000)
    (shared / "large").write_bytes(random.Random(0).randbytes(200 << 20))
    run([tool("tar"), "-cf", shared / "unpack.tar", "-C", shared, "unpack"])
    commit = "git init -q; git add .; git -c gc.auto=0 -c user.name=Bench -c user.email=bench@example.invalid commit -qm All"
    run(["env", "-C", shared / "repository", "sh", "-ec", commit])


@contextmanager
def guest(store: Path, name: str, shared: Path, *environment: str, options: tuple[str, ...] = ()) -> Iterator[str]:
    run(["env", *environment, *subfloor(store, "create", name, "--image", "base", "--init", "--net", "none", "-v", f"{shared}:/w", *options)])
    try:
        yield name
    finally:
        run(subfloor(store, "delete", name, "--force"))


@contextmanager
def guest_on_virtiofsd(store: Path, shared: Path, work: Path) -> Iterator[str]:
    """Its QEMU gets a second device, for that server. It is mounted over an empty share, and tuned as ours is."""
    socket, wrapper = work / "virtiofsd.sock", work / "bin/qemu-system-x86_64"
    wrapper.parent.mkdir()
    (work / "empty").mkdir()
    device = f"-chardev socket,id=peer,path={socket} -device vhost-user-fs-pci,chardev=peer,tag=peer,queue-size=1024"
    wrapper.write_text(f'#!/bin/bash\n[[ $* != *share0* ]] || set -- "$@" {device}\nexec {tool(wrapper.name)} "$@"\n')
    wrapper.chmod(0o755)
    with background([tool(VIRTIOFSD), f"--socket-path={socket}", "-o", f"source={shared}", "-o", "cache=auto"]) as server:
        while not socket.exists() and server.poll() is None:
            time.sleep(0.05)
        environment = [f"PATH={wrapper.parent}:{os.environ['PATH']}", "SUBFLOOR_CONFINEMENT=off"]
        # The server takes one VMM, and making a template takes two.
        with guest(store, "peer", work / "empty", *environment, options=("--cold",)) as name:
            shell(store, name, "mount -t virtiofs -o nosuid,nodev peer /w; echo 1024 > /sys/class/bdi/$(mountpoint -d /w)/read_ahead_kb")
            yield name


def shell(store: Path, name: str, script: str) -> str:
    return run(subfloor(store, "exec", name, "--", "sh", "-ec", script))


def server_memory(store: Path, name: str) -> float:
    """Its own, without the guest's memory, which it maps."""
    status = (helper(store, name, "subfloor-share") / "status").read_text()
    fields = dict(line.split(":") for line in status.splitlines())
    return sum(int(fields[kind].split()[0]) for kind in ["RssAnon", "RssFile"]) * 1024 / MB


def main() -> None:
    report = Report("share")
    with scratch() as work:
        store = work / "store"
        run(subfloor(store, "image", "build", "--from", corpus_image("base"), "-t", "base"))
        # Each has its own copy, so that none hears of another's writes.
        for name in ["ours", "peer", "stream"]:
            prepare(work / name)
        with (
            guest(store, "ours", work / "ours") as ours,
            guest_on_virtiofsd(store, work / "peer", work) as peer,
            guest(store, "stream", work / "stream", "SUBFLOOR_TEST_SHARE_STREAM=1") as stream,
        ):
            for name in [ours, peer, stream]:
                shell(store, name, "cp /w/unpack.tar /tmp; git -C /w/repository status")
            for label, job in JOBS.items():

                def seconds(name: str) -> float:
                    os.sync()
                    return int(shell(store, name, TIMED.format(job=job))) / 1e9

                our_time, peer_time = map(median, zip(*[(seconds(ours), seconds(peer)) for _ in range(ROUNDS)]))
                report.figure(f"{label}: subfloor", our_time, "s")
                report.figure(f"{label}: virtiofsd", peer_time, "s")
                report.figure(f"{label}: over virtiofsd", our_time / peer_time, at_most=1.2)
                report.figure(f"{label}: the stream front, once", seconds(stream), "s")
        make_tree(work / "many", 100_000, 1)
        with guest(store, "many", work / "many") as name:
            assert shell(store, name, "find /w -type f -size -1 | wc -l") == "100000\n"
            report.figure("the server's memory, with 100,000 files known", server_memory(store, name), "MB", at_most=100)
    report.finish()


if __name__ == "__main__":
    main()
