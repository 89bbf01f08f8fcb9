"""Times one shell script, together with any daemon that it leaves behind."""
import ctypes
import os
import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

PR_SET_CHILD_SUBREAPER: int = 36


@dataclass
class Cost:
    seconds: float
    peak_bytes: int  # of the largest process
    written_bytes: int


class Bench:
    """Runs scripts in an empty folder, which has the mount points m and k."""

    def __init__(self, folder: Path, environment: dict[str, str]) -> None:
        self.folder = folder
        self.environment = environment
        # Daemons then become our children, and so can be waited for and accounted.
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    def start(self, script: str) -> "subprocess.Popen[bytes]":
        with open(self.folder.with_suffix(".log"), "ab") as log:
            return subprocess.Popen(["bash", "-euo", "pipefail", "-c", script], cwd=self.folder, env=self.environment,
                                    stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def run(self, script: str, before: str = "", check: str = "", after: str = "") -> Cost:
        """Only `script` is timed. `check` runs while its mounts still stand."""
        shutil.rmtree(self.folder, ignore_errors=True)
        for name in ("m", "k"):
            (self.folder / name).mkdir(parents=True)
        self.folder.with_suffix(".log").write_bytes(b"")
        try:
            failed = self.start(f"sync; {before}").wait()
            started = time.perf_counter()
            # As an orphan: a direct child would start out with this program's memory as its peak.
            self.start(f"({script}) & echo $! > ../pid").wait()
            _, status, usage = os.wait4(int((self.folder.parent / "pid").read_text()), 0)
            seconds = time.perf_counter() - started
            failed = failed or status or self.start(check).wait()
        finally:
            self.start(after).wait()
            self.start("for m in k m; do if mountpoint -q $m; then umount -l $m; fi; done").wait()
        usages = [usage]
        try:
            while True:
                usages.append(os.wait4(-1, 0)[2])
        except ChildProcessError:
            pass
        if failed:
            raise SystemExit(f"failed: {script}\nchecked by: {check}\n{self.folder.with_suffix('.log').read_text()}")
        return Cost(seconds, max(u.ru_maxrss for u in usages) << 10, sum(u.ru_oublock for u in usages) << 9)
