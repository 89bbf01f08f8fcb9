#!/usr/bin/env python3
"""Time fwmount against its peers, check its output, and print a Markdown table. Run it as root.

Exits with 1 if a target is missed.
"""
import argparse
import os
import random
import sys
from pathlib import Path
from statistics import median

from jobs import JOBS, Job
from measure import Bench, Cost
from workload import ROOT, prepare


def cells(costs: list[Cost]) -> list[str]:
    if not costs:
        return ["", "", ""]
    return [f"{median(cost.seconds for cost in costs):.3f}", str(max(cost.peak_bytes for cost in costs) >> 20),
            str(max(cost.written_bytes for cost in costs) >> 20)]


def fraction(ratio: float) -> str:
    return f"1/{1 / ratio:.0f}" if ratio < 0.1 else f"{ratio:.2f}"


def report(bench: Bench, job: Job, runs: int) -> bool:
    """Prints the job's row, and returns whether it meets its target."""
    # The first round is not counted: it checks our output and brings the input into the page cache.
    note = bench.folder.parent / "note"
    note.write_text("")
    first = bench.run(job.ours, job.before, job.check, job.after)
    ours: list[Cost] = [] if job.most_runs else [first]
    theirs: list[Cost] = []
    for _ in range(min(runs, job.most_runs)):
        ours.append(bench.run(job.ours, job.before, after=job.after))
        if job.peer:
            theirs.append(bench.run(job.peer, job.before))
    ratios = sorted(a.seconds / b.seconds for a, b in zip(ours, theirs))
    met = not job.target or median(ratios) <= job.target
    if job.bytes_target:
        megabytes = float(note.read_text().split(", ")[2].removesuffix(" MB"))
        met &= megabytes * 1e6 <= job.bytes_target * Path(bench.environment["IN"], job.package).stat().st_size
    if job.memory_target:
        met &= max(cost.peak_bytes for cost in ours) <= job.memory_target * max(cost.peak_bytes for cost in theirs)
    target = fraction(job.target) + ("" if met else " MISSED") if job.target else ""
    name = ": ".join(filter(None, [job.name, note.read_text().strip()]))
    ratio = fraction(median(ratios)) if ratios else ""
    spread = f"{fraction(ratios[0])}–{fraction(ratios[-1])}" if ratios else ""
    row = [name, *cells(ours), job.peer_name, *cells(theirs), ratio, spread, target]
    print("|", " | ".join(row), "|", flush=True)
    return met


def report_each_file(bench: Bench, job: Job, runs: int) -> bool:
    """Prints a row with the median over the files, and the slowest in its name. The peers unpack all either way."""
    ours: list[Cost] = []
    for file in pick_files(Path(bench.environment["TREE"], "system")):
        bench.environment["FILE"] = file
        if not ours:
            bench.run(job.ours, job.before)
        ours.append(bench.run(job.ours, job.before, job.check))
    theirs = [bench.run(job.peer, job.before) for _ in range(runs)]
    ratios = sorted(cost.seconds / median(cost.seconds for cost in theirs) for cost in ours)
    row = [f"{job.name}: slowest {max(cost.seconds for cost in ours):.3f} s", *cells(ours), job.peer_name, *cells(theirs),
           fraction(median(ratios)), f"{fraction(ratios[0])}–{fraction(ratios[-1])}", ""]
    print("|", " | ".join(row), "|", flush=True)
    return True


def pick_files(tree: Path) -> list[str]:
    """The same nine regular files in every run."""
    files = sorted(str(path.relative_to(tree)) for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    return random.Random(1).sample(files, 9)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("match", nargs="*", help="only jobs whose names contain one of these")
    parser.add_argument("--folder", type=Path, default=ROOT / "target/bench", help="for the workload: 15 GB")
    parser.add_argument("--mib", type=int, default=1024, help="size of the system image")
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    folder = args.folder.resolve()
    os.environ["PATH"] = ":".join([f"{ROOT}/target/release", f"{folder}/peers/bin", f"{Path.home()}/.cargo/bin",
                                   os.environ["PATH"], f"{folder}/venv/bin", "/usr/sbin", "/sbin"])
    bench = Bench(folder / "run", {**os.environ, **prepare(folder, args.mib)})
    print("| Job | Seconds | Peak MiB | Written MiB | Peer | Seconds | Peak MiB | Written MiB | Ratio | Range | Target |")
    print("|---|--:|--:|--:|---|--:|--:|--:|--:|--:|--:|")
    chosen = [job for job in JOBS if not args.match or any(text in job.name for text in args.match)]
    return 0 if all([(report_each_file if job.for_each_file else report)(bench, job, args.runs) for job in chosen]) else 1


if __name__ == "__main__":
    sys.exit(main())
