"""Builds a large incremental OTA by repeating the operations of the tests' payloads."""
import hashlib
import struct
import subprocess
import tarfile
from collections.abc import Callable, Iterator
from pathlib import Path

BLOCK: int = 4096
Field = Callable[[int, int | bytes], bytes]


def fields(message: bytes) -> Iterator[tuple[int, int | bytes]]:
    """The numbered fields of a protobuf message."""
    position = 0

    def varint() -> int:
        nonlocal position
        value = 0
        for shift in range(0, 64, 7):
            position += 1
            value |= (message[position - 1] & 0x7F) << shift
            if message[position - 1] < 0x80:
                break
        return value

    while position < len(message):
        key = varint()
        value = varint()
        if key & 7 == 2:
            position += value
            yield key >> 3, message[position - value:position]
        else:
            yield key >> 3, value


def messages(message: bytes, number: int) -> list[bytes]:
    return [value for found, value in fields(message) if found == number and isinstance(value, bytes)]


def integer(message: bytes, number: int) -> int:
    return next((value for found, value in fields(message) if found == number and isinstance(value, int)), 0)


class Sample:
    """One small payload, with the images that it is from and to."""

    def __init__(self, folder: Path) -> None:
        payload = (folder / "payload.bin").read_bytes()
        manifest_size, signature_size = struct.unpack(">QI", payload[12:24])
        partition = messages(payload[24:24 + manifest_size], 13)[0]
        self.operations: list[bytes] = messages(partition, 8)
        self.blobs: bytes = payload[24 + manifest_size + signature_size:]
        self.old: bytes = (folder / "old/system.img").read_bytes()
        command = ["fwmount", "cat", "--base", "old", "payload.bin", "system.img"]
        self.new: bytes = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
        if hashlib.sha256(self.new).digest() != messages(messages(partition, 7)[0], 2)[0]:
            raise SystemExit(f"{folder.name} does not give the image that its manifest states")

    def moved(self, field: Field, blob_offset: int, old_block: int, new_block: int) -> bytes:
        """Its operations, for blobs and images that start at these places."""
        def move(number: int, value: int | bytes) -> bytes:
            if number in (4, 6) and isinstance(value, bytes):
                start = integer(value, 1) + (old_block if number == 4 else new_block)
                return field(number, field(1, start) + field(2, integer(value, 2)))
            return b"" if number == 2 else field(number, value)

        return b"".join(field(8, b"".join(move(*pair) for pair in fields(operation))
                              + field(2, blob_offset + integer(operation, 2))) for operation in self.operations)


def write_delta(folder: Path, archive: Path, field: Field, size: int) -> None:
    """Writes old/system.img, payload.bin, and new.img of at least `size` bytes."""
    with tarfile.open(archive) as packed:
        packed.extractall(folder / "samples")
    (folder / "old").mkdir()
    # The peer cannot apply patches in the old order of ties.
    samples = [Sample(path.parent) for path in sorted(folder.glob("samples/*/payload.bin")) if "order-old" not in path.parent.name]
    operations: list[bytes] = []
    blobs = bytearray()
    with open(folder / "old/system.img", "wb") as old, open(folder / "new.img", "wb") as new:
        while new.tell() < size:
            for sample in samples:
                operations.append(sample.moved(field, len(blobs), old.tell() // BLOCK, new.tell() // BLOCK))
                blobs += sample.blobs
                old.write(sample.old)
                new.write(sample.new)

    def image_info(number: int, path: Path) -> bytes:
        with open(path, "rb") as image:
            return field(number, field(1, path.stat().st_size) + field(2, hashlib.file_digest(image, "sha256").digest()))

    images = image_info(6, folder / "old/system.img") + image_info(7, folder / "new.img")
    manifest = field(3, BLOCK) + field(12, 9) + field(13, field(1, b"system") + images + b"".join(operations))
    (folder / "payload.bin").write_bytes(b"CrAU" + struct.pack(">QQI", 2, len(manifest), 0) + manifest + blobs)
