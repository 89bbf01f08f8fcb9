"""Builds the inputs and installs the peers, once."""
import hashlib
import lzma
import multiprocessing
import os
import random
import runpy
import struct
import subprocess
import sys
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from delta import write_delta
from update import write_update

ROOT: Path = Path(__file__).resolve().parent.parent
PACKER: dict[str, Any] = runpy.run_path(str(ROOT / "tests/make-firmware"))


def run(*words: object) -> None:
    subprocess.run([str(word) for word in words], check=True, cwd=ROOT, stdout=sys.stderr)


def once(path: Path, make: Callable[[Path], object]) -> None:
    """Makes `path` under another name first, so that an interrupted run leaves nothing half made."""
    if not path.exists():
        partial = path.with_name(path.name + ".partial")
        run("rm", "-rf", partial)
        path.parent.mkdir(parents=True, exist_ok=True)
        # In a process of its own: the memory that this one has used counts towards each job's peak.
        process = multiprocessing.get_context("fork").Process(target=make, args=(partial,))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"cannot make {path}")
        partial.rename(path)


def many_chunks(path: Path, count: int) -> None:
    """A sparse image of raw and fill chunks by turns, so that no two merge."""
    block, rng = 1024, random.Random(1)
    with open(path, "wb") as out:
        out.write(struct.pack("<I4H4I", 0xED26FF3A, 1, 0, 28, 12, block, count, count, 0))
        for _ in range(count // 2):
            out.write(struct.pack("<2H2I", 0xCAC1, 0, 1, 12 + block) + rng.randbytes(block))
            out.write(struct.pack("<2H2I", 0xCAC2, 0, 1, 16) + rng.randbytes(4))


def many_members(path: Path, count: int) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for index in range(count):
            archive.writestr(f"{index // 1000}/{index}", str(index))


def write_payload(path: Path, name: str, operations: list[tuple[int, bytes, int]]) -> None:
    """One partition of (type, blob, blocks), back to back."""
    field, encoded, offset, block = PACKER["field"], [], 0, 0
    for kind, blob, blocks in operations:
        encoded.append(field(8, field(1, kind) + field(2, offset) + field(3, len(blob))
                             + field(6, field(1, block) + field(2, blocks)) + field(8, hashlib.sha256(blob).digest())))
        offset, block = offset + len(blob), block + blocks
    manifest = field(13, field(1, name.encode()) + field(7, field(1, block * 4096)) + b"".join(encoded))
    with open(path, "wb") as out:
        out.write(b"CrAU" + struct.pack(">QQI", 2, len(manifest), 0) + manifest)
        out.writelines(blob for _, blob, _ in operations)


def operations_of(image: Path) -> list[tuple[int, bytes, int]]:
    def encode(start: int) -> tuple[int, bytes, int]:
        with open(image, "rb") as source:
            data = os.pread(source.fileno(), 2 << 20, start)
        kind, blob = PACKER["encode_operation"](data)
        return kind, blob, len(data) // 4096
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(encode, range(0, image.stat().st_size, 2 << 20)))


def write_qfil(folder: Path, image: Path) -> None:
    """The image as raw pieces of 128 MiB, with the list that places them."""
    folder.mkdir()
    programs: list[str] = []
    with open(image, "rb") as source:
        while piece := source.read(128 << 20):
            name = f"super_{len(programs) + 1}.img"
            (folder / name).write_bytes(piece)
            programs.append(f'<program SECTOR_SIZE_IN_BYTES="512" filename="{name}" label="super" '
                            f'physical_partition_number="0" num_partition_sectors="{len(piece) // 512}" '
                            f'start_sector="{2048 + (source.tell() - len(piece)) // 512}"/>')
    (folder / "rawprogram_unsparse0.xml").write_text("\n".join(["<data>", *programs, "</data>"]))


def write_disk(path: Path, raw: Path) -> None:
    """A dump of a whole flash, with a boot and a super partition."""
    size = (raw / "super.img").stat().st_size
    run("truncate", "-s", size + (130 << 20), path)
    run("sgdisk", "-n", "1:1M:+127M", "-c", "1:boot", "-n", f"2:128M:+{size // 512}", "-c", "2:super", path)
    for name, mib in (("boot", 1), ("super", 128)):
        run("dd", f"if={raw}/{name}.img", f"of={path}", "bs=1M", f"seek={mib}", "conv=notrunc,sparse", "status=none")


def prepare(folder: Path, mib: int) -> dict[str, str]:
    """Returns the variables that the jobs use."""
    run(".ci/setup", "bench")
    run("cargo", "build", "--release", "--locked", "--quiet")
    firmware, more = folder / f"fw{mib}", folder / f"more{mib}"
    once(firmware, lambda path: run("tests/make-firmware", path, "--mib", mib))
    once(more / "qfil", lambda path: write_qfil(path, firmware / "raw/super.img"))
    once(more / "gpt.bin", lambda path: write_disk(path, firmware / "raw"))
    once(more / "delta", lambda path: write_delta(path, ROOT / "tests/data/delta.tar.xz", PACKER["field"], mib << 18))
    once(more / "update", lambda path: write_update(path, firmware, PACKER["field"]))
    small = (8, lzma.compress(b"data" * 1024), 1)
    for scale in (1, 10):
        once(more / f"ota-x{scale}.bin", lambda path: write_payload(path, "system", operations_of(firmware / "raw/system.img") * scale))
        once(more / f"chunks-{100_000 * scale}.img", lambda path: many_chunks(path, 100_000 * scale))
        once(more / f"members-{10_000 * scale}.zip", lambda path: many_members(path, 10_000 * scale))
        once(more / f"operations-{50_000 * scale}.bin", lambda path: write_payload(path, "odm", [small] * 50_000 * scale))
    for crate, version in (("otaripper", "3.2.1"), ("unpayload", "0.1.1")):
        if not (folder / "peers/bin" / crate).exists():
            run("cargo", "install", crate, "--version", version, "--locked", "--root", folder / "peers")
    if not (folder / "venv/bin/rapidgzip").exists():
        run("python3", "-m", "venv", folder / "venv")
        run(folder / "venv/bin/pip", "install", "--quiet", "ratarmount==1.3.0", "rapidgzip==0.15.2")
    return {"IN": f"{firmware}/in", "RAW": f"{firmware}/raw", "TREE": f"{firmware}/tree", "MORE": str(more),
            "BENCHES": f"{ROOT}/benches"}
