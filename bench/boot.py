"""A `run --cold -- true` of a converted image beside plain QEMU, and what uppers and snapshots cost."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from harness import MB, Command, Report, corpus_image, run, scratch, subfloor, timed, tool

ROUNDS = 5
DRIVERS = ["virtio_blk", "erofs", "overlay"]
MINIMAL_INIT = """#!/busybox sh
/busybox mount -t devtmpfs dev /dev
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t erofs -o ro /dev/vdb /lower
/busybox mount -t ext4 /dev/vda /upper
/busybox mkdir -p /upper/data /upper/work
/busybox mount -t overlay -o lowerdir=/lower,upperdir=/upper/data,workdir=/upper/work overlay /new
/busybox chroot /new true && echo BOOTED
/busybox reboot -nf
"""


def minimal_initramfs(directory: Path, release: str) -> Path:
    root = directory / "initramfs"
    for name in ["dev", "lower", "upper", "new", "modules"]:
        (root / name).mkdir(parents=True)
    shutil.copy(tool("busybox"), root)
    (root / "init").write_text(MINIMAL_INIT)
    (root / "init").chmod(0o755)
    plan = run([tool("modprobe"), "--show-depends", "-a", "-S", release, *DRIVERS]).splitlines()
    modules = [line.split()[1] for line in plan if line.startswith("insmod") and "crc32c-intel" not in line]
    for number, module in enumerate(dict.fromkeys(modules)):
        (root / "modules" / f"{number:02}").write_bytes(subprocess.check_output(["xz", "-dcf", module]))
    run(["sh", "-c", 'cd "$0" && find . | busybox cpio -o -H newc > ../initramfs.cpio', root])
    return directory / "initramfs.cpio"


@contextmanager
def instance(store: Path, name: str, size: str) -> Iterator[Path]:
    """Yields the path of its upper."""
    created = run(subfloor(store, "--json", "create", name, "--image", "debian", "--net", "none", "--upper-size", size))
    try:
        yield Path(json.loads(created)["upper_path"])
    finally:
        run(subfloor(store, "delete", name, "--force"))


def milliseconds(command: Command) -> float:
    os.sync()
    start = time.perf_counter()
    run(command)
    return (time.perf_counter() - start) * 1000


def measure_uppers(report: Report, store: Path, size: str, fresh_upper: Path) -> None:
    def snapshot() -> float:
        taken = milliseconds(subfloor(store, "snapshot", "create", "box", "snap"))
        run(subfloor(store, "snapshot", "delete", "snap", "--force"))
        return taken

    with instance(store, "box", size) as upper:
        [listed] = json.loads(run(subfloor(store, "--json", "ls")))
        report.figure(f"a new instance of {size}, on disk", listed["physical_bytes"] / MB, "MB", at_most=10)
        run(subfloor(store, "exec", "box", "--", "sh", "-c", "yes | head -c 200000000 > /data"))
        run(subfloor(store, "stop", "box"))
        report.figure(f"snapshot of {size} with 200 MB written", median(snapshot() for _ in range(ROUNDS)), "ms")
        resets = [milliseconds(subfloor(store, "reset", "box", "--force")) for _ in range(ROUNDS)]
        report.figure(f"making an upper of {size} (all of `reset`, with its syncs)", median(resets), "ms", at_most=50)
        report.figure(f"snapshot of {size} with nothing written", median(snapshot() for _ in range(ROUNDS)), "ms")
        run(["cp", "--sparse=always", upper, fresh_upper])


def main() -> None:
    report = Report("boot")
    qemu = tool("qemu-system-x86_64")
    with scratch() as directory:
        store = directory / "store"
        digest = json.loads(run(subfloor(store, "--json", "image", "build", "--from", corpus_image("debian"), "-t", "debian")))["digest"]
        annotations = json.loads((store / "blobs" / digest.replace(":", "/")).read_text())["annotations"]
        kernel, erofs = (store / "blobs" / annotations[f"io.shed.{key}.digest"].replace(":", "/") for key in ["kernel", "rootfs.erofs"])
        ours = subfloor(store, "run", "debian", "--cold", "--net", "none", "--cpus", "1", "--")
        release, *command_line = run([*ours, "sh", "-c", "uname -r; cat /proc/cmdline"]).split()
        emulated = "no_timer_check" in command_line
        report.note(f"{run([qemu, '--version']).splitlines()[0]}; Linux {release}; {'emulation' if emulated else 'KVM'}")

        fresh_upper = directory / "fresh.ext4"
        for size in ["100G", "5G"]:
            measure_uppers(report, store, size, fresh_upper)
        initramfs = minimal_initramfs(directory, release)

        def plain(kernel: Path, arguments: str, *board: str) -> float:
            run(["cp", "--sparse=always", fresh_upper, directory / "upper.ext4"])
            timing = timed([
                qemu, "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot", "-m", "1024", *board,
                *([] if emulated else ["-accel", "kvm", "-cpu", "host"]),
                "-kernel", kernel, "-initrd", initramfs, "-append", arguments,
                "-drive", f"if=virtio,format=raw,cache=unsafe,file={directory}/upper.ext4",
                "-drive", f"if=virtio,format=raw,readonly=on,file={erofs}",
            ])  # fmt: skip
            assert "BOOTED" in timing.output, timing.output
            return timing.seconds

        # The second peer is given every advantage that Subfloor takes, which leaves only the init and the agent.
        unpacked = next(store.glob(".subfloor/kernels/*.unpacked"))
        tuned_line = " ".join(word for word in command_line if not word.startswith("rdinit="))
        tuned_board = ["-M", "q35,sata=off,smbus=off,smm=off,vmport=off", *(["-cpu", "max,la57=off,erms=off,fsrm=off"] if emulated else [])]
        rounds = [
            (timed([*ours, "true"]).seconds, plain(kernel, "console=ttyS0 quiet panic=-1"), plain(unpacked, tuned_line, *tuned_board))
            for _ in range(ROUNDS)
        ]
        our_time, plain_time, tuned_time = map(median, zip(*rounds))
        report.figure("run --cold -- true", our_time, "s")
        report.figure("plain QEMU with a minimal BusyBox initramfs", plain_time, "s")
        report.figure("run over plain QEMU", our_time / plain_time)
        report.figure("the same with our board, kernel arguments and unpacked kernel", tuned_time, "s")
        report.figure("run over that", our_time / tuned_time, at_most=1.1)
    report.finish()


if __name__ == "__main__":
    main()
