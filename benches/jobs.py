"""What is measured. $IN holds the packages, $RAW and $TREE the right answers, $MORE the extra inputs."""
from dataclasses import dataclass


@dataclass
class Job:
    name: str
    ours: str
    check: str
    peer_name: str = ""
    peer: str = ""
    target: float = 0  # our time over the peer's, at most
    before: str = ""


def dd(path: str, size: str = "1M") -> str:
    return f"dd if={path} of=/dev/null bs={size} status=none"


JOBS: list[Job] = [
    Job("dd of the unsparsed system.img", f"fwmount $IN/system.img m; {dd('m/system.img.raw')}",
        "cmp m/system.img.raw $RAW/system.img",
        "simg2img, dd", f"simg2img $IN/system.img raw; {dd('raw')}", 0.4),
    Job("dd of the deflated super.img", f"fwmount $IN/images.zip m; {dd('m/super.img')}",
        "cmp m/super.img $IN/super.img",
        "ratarmount", f"ratarmount --index-file :memory: $IN/images.zip m; {dd('m/super.img')}", 0.55),
    Job("mount of 100,000 chunks", "fwmount $MORE/chunks-100000.img m", "cmp m/*.raw <(simg2img m/*.img raw; cat raw)"),
    Job("mount of 1,000,000 chunks", "fwmount $MORE/chunks-1000000.img m", "cmp m/*.raw <(simg2img m/*.img raw; cat raw)"),
]
