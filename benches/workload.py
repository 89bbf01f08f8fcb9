"""Builds the inputs and installs the peers, once."""
import random
import struct
import subprocess
from collections.abc import Callable
from pathlib import Path

ROOT: Path = Path(__file__).resolve().parent.parent


def run(*words: object) -> None:
    subprocess.run([str(word) for word in words], check=True, cwd=ROOT)


def once(path: Path, make: Callable[[Path], object]) -> None:
    """Makes `path` under another name first, so that an interrupted run leaves nothing half made."""
    if not path.exists():
        partial = path.with_name(path.name + ".partial")
        run("rm", "-rf", partial)
        path.parent.mkdir(parents=True, exist_ok=True)
        make(partial)
        partial.rename(path)


def many_chunks(path: Path, count: int) -> None:
    """A sparse image of raw and fill chunks by turns, so that no two merge."""
    block, rng = 1024, random.Random(1)
    with open(path, "wb") as out:
        out.write(struct.pack("<I4H4I", 0xED26FF3A, 1, 0, 28, 12, block, count, count, 0))
        for _ in range(count // 2):
            out.write(struct.pack("<2H2I", 0xCAC1, 0, 1, 12 + block) + rng.randbytes(block))
            out.write(struct.pack("<2H2I", 0xCAC2, 0, 1, 16) + rng.randbytes(4))


def prepare(folder: Path, mib: int) -> dict[str, str]:
    """Returns the variables that the jobs use."""
    run(".ci/setup", "bench")
    run("cargo", "build", "--release", "--locked", "--quiet")
    firmware, more = folder / f"fw{mib}", folder / f"more{mib}"
    once(firmware, lambda path: run("tests/make-firmware", path, "--mib", mib))
    once(more / "chunks-100000.img", lambda path: many_chunks(path, 100_000))
    once(more / "chunks-1000000.img", lambda path: many_chunks(path, 1_000_000))
    if not (folder / "venv/bin/ratarmount").exists():
        run("python3", "-m", "venv", folder / "venv")
        run(folder / "venv/bin/pip", "install", "--quiet", "ratarmount==1.3.0")
    return {"IN": f"{firmware}/in", "RAW": f"{firmware}/raw", "TREE": f"{firmware}/tree", "MORE": str(more)}
