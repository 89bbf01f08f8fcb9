"""Builds a small incremental OTA on the benchmark's ota.zip, as a monthly update is."""
import hashlib
import itertools
import lzma
import random
import struct
import subprocess
from collections.abc import Iterator
from pathlib import Path

from delta import BLOCK, Field

CHANGED_FILES: int = 20
OPERATION_BLOCKS: int = 512
SOURCE_COPY: int = 4
REPLACE_XZ: int = 8


def edit_system(image: Path, tree: Path) -> None:
    """Rewrites some files of the ext4 `image`, with debugfs."""
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    replacement = image.with_name("replacement")
    for path in random.Random(1).sample(files, CHANGED_FILES):
        replacement.write_bytes(path.read_bytes() + b"patched")
        script = f'cd "/{path.parent.relative_to(tree)}"\nrm "{path.name}"\nwrite {replacement} "{path.name}"\n'
        subprocess.run(["debugfs", "-w", "-f", "-", image], input=script.encode(), check=True, capture_output=True)
    replacement.unlink()


def runs(old: Path, new: Path) -> Iterator[tuple[int, bytes, bool]]:
    """The first block and the new bytes of each run of blocks, and whether they are as they were."""
    with open(old, "rb") as before, open(new, "rb") as after:
        start = 0
        while fresh := after.read(OPERATION_BLOCKS * BLOCK):
            stale = before.read(len(fresh))
            blocks = [(fresh[at:at + BLOCK], stale[at:at + BLOCK]) for at in range(0, len(fresh), BLOCK)]
            for is_same, group in itertools.groupby(blocks, key=lambda pair: pair[0] == pair[1]):
                data = b"".join(block for block, _ in group)
                yield start, data, is_same
                start += len(data) // BLOCK


def write_update(folder: Path, firmware: Path, field: Field) -> None:
    """Writes payload.bin, which changes system and copies the other partitions, and the new system.img."""
    folder.mkdir()
    subprocess.run(["cp", firmware / "raw/system.img", folder], check=True)
    edit_system(folder / "system.img", firmware / "tree/system")
    manifest = field(3, BLOCK) + field(12, 9)
    blobs = bytearray()

    def image_info(number: int, path: Path) -> bytes:
        with open(path, "rb") as image:
            return field(number, field(1, path.stat().st_size) + field(2, hashlib.file_digest(image, "sha256").digest()))

    for name in ("boot", "dtbo", "system", "vendor"):
        old = firmware / f"raw/{name}.img"
        new = folder / "system.img" if name == "system" else old
        operations: list[bytes] = []
        for start, data, is_same in runs(old, new):
            extent = field(1, start) + field(2, len(data) // BLOCK)
            if is_same:
                own = field(1, SOURCE_COPY) + field(4, extent) + field(9, hashlib.sha256(data).digest())
            else:
                blob = lzma.compress(data, check=lzma.CHECK_CRC32)
                own = field(1, REPLACE_XZ) + field(2, len(blobs)) + field(3, len(blob)) + field(8, hashlib.sha256(blob).digest())
                blobs += blob
            operations.append(field(8, own + field(6, extent)))
        manifest += field(13, field(1, name.encode()) + image_info(6, old) + image_info(7, new) + b"".join(operations))
    (folder / "payload.bin").write_bytes(b"CrAU" + struct.pack(">QQI", 2, len(manifest), 0) + manifest + blobs)
