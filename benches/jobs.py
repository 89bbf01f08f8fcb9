"""What is measured. $IN holds the packages, $RAW and $TREE the right answers, $MORE the extra inputs."""
from dataclasses import dataclass

from update import CHANGED_FILES


@dataclass
class Job:
    name: str
    ours: str
    check: str
    peer_name: str = ""
    peer: str = ""
    target: float = 0  # our time over the peer's, at most
    before: str = ""
    after: str = ""
    most_runs: int = 99  # with 0, the round that checks the output is the only one
    memory_target: float = 0  # likewise for peak memory
    package: str = ""  # for a job over the slow link, what it reads
    bytes_target: float = 0  # the bytes fetched over the size of that, at most
    for_each_file: bool = False  # whether a round is made for each of nine files, named $FILE


def dd(path: str, size: str = "1M") -> str:
    return f"dd if={path} of=/dev/null bs={size} status=none"


def tar(path: str) -> str:
    """Into a pipe: GNU tar does not read the files when it writes to /dev/null."""
    return f"tar -C {path} -cf - . | cat > /dev/null"


def same_tree(path: str, name: str) -> str:
    return f"diff -r --no-dereference -x lost+found $TREE/{name} {path}"


def forget(package: str) -> str:
    """Drops a package from the page cache."""
    return f"dd if=$IN/{package} iflag=nocache count=0 status=none"


def one_file(package: str, peer_name: str = "", peer: str = "", target: float = 0, cold: bool = False, options: str = "") -> Job:
    path = package if package.startswith("$") else f"$IN/{package}"
    return Job(f"build.prop from {package.removeprefix('$MORE/')}" + (", cold cache" if cold else "") + (f", {options}" if options else ""),
               f"fwmount {options} {path} m; cat m/by-name/system/build.prop > out", "cmp out $TREE/system/build.prop",
               peer_name, peer, target, forget(package) if cold else "")


def any_file(job: Job) -> Job:
    """A job of `one_file`, for files from all over the image. build.prop lies near its start."""
    return Job(job.name.replace("build.prop", "any file"), job.ours.replace("build.prop", '"$FILE"'),
               job.check.replace("build.prop", '"$FILE"'), job.peer_name, job.peer, before=job.before, for_each_file=True)


def over_link(script: str) -> str:
    """Runs `script` with the packages at $URL, 50 ms away at 400 Mbit/s."""
    return f"$BENCHES/slow-link $IN -- bash -euo pipefail -c '{script}' 2> link"


def distant(name: str, package: str, ours: str, check: str, target: float, then: str = "", bytes_target: float = 0) -> Job:
    """A job on a URL. Its peer downloads the package, and `then` runs otaripper on it."""
    return Job(name, over_link(ours), f"{check}; tail -n 1 link > ../note", "curl, otaripper" if then else "curl",
               f"{over_link(f'curl -sSfO $URL/{package}')}; {then}", target, package=package, bytes_target=bytes_target)


def random_reads(path: str, count: int) -> str:
    return f"python3 $BENCHES/random_reads.py {path} {count}"


def mount_only(name: str, file: str, check: str) -> Job:
    return Job(f"mount of {name}", f"fwmount $MORE/{file} m", check)


DUMP: str = "otaripper --no-verify -n -p system -o x $IN/ota.zip"
FROM_DUMP: str = f"{DUMP}; debugfs -R 'cat build.prop' $(find x -name system.img) > out"
FROM_RAW_SUPER: str = "7zz x raw system_a.*; debugfs -R 'cat build.prop' system_a.* > out"
FROM_SPLIT: str = "fwmount $IN/split m; cat m/by-name/system/build.prop > out"
SYSTEM: str = "m/by-name/system.img"
IS_SYSTEM: str = f"cmp {SYSTEM} $RAW/system.img"
FROM_SPARSE_SUPER: str = f"simg2img super.img raw; {FROM_RAW_SUPER}"
FROM_XIAOMI: str = f"rapidgzip -dc $IN/xiaomi.tgz | tar x --strip-components=2 --wildcards '*/super.img'; {FROM_SPARSE_SUPER}"
JOIN_MOTOROLA: str = "7zz x $IN/motorola.zip 'super.img_*'; simg2img $(ls -v super.img_*) raw"
RATARMOUNT: str = f"ratarmount --index-file :memory: $IN/images.zip m; {dd('m/super.img')}"
INDEXED: str = "FWMOUNT_INDEX_DIR=index fwmount"
DELTA: str = "--base $MORE/delta/old $MORE/delta/payload.bin"
APPLY_DELTA: str = "unpayload -q -s $MORE/delta/old -o x $MORE/delta/payload.bin"
UPDATE: str = "$MORE/update/payload.bin"
MIDDLE_BLOCK: str = "bs=4096 count=1 skip=$(($(stat -c %s $MORE/delta/new.img) / 8192)) status=none"

IS_EXTRACTED: str = "for name in boot dtbo system vendor; do cmp x/$name.img $RAW/$name.img; done"
IS_BUILD_PROP: str = "cmp out $TREE/system/build.prop"
OTARIPPER: str = "otaripper -n -o x ota.zip"
UNPACK_XIAOMI: str = "rapidgzip -dc $IN/xiaomi.tgz | tar x --strip-components=2; simg2img super.img raw; 7zz x raw"

ONE_FILE: list[Job] = [
    one_file("ota.zip", "otaripper, debugfs", FROM_DUMP, 1 / 30),
    one_file("split", "simg2img, 7zz, debugfs", f"simg2img $IN/split/* raw; {FROM_RAW_SUPER}", 1 / 40),
    one_file("AP.tar.md5", "tar, lz4, simg2img, 7zz, debugfs",
             f"tar xf $IN/AP.tar.md5 super.img.lz4; lz4 -d super.img.lz4 super.img; simg2img super.img raw; {FROM_RAW_SUPER}",
             1 / 20),
    one_file("factory.zip", "unzip, 7zz, simg2img, 7zz, debugfs",
             f"unzip $IN/factory.zip; 7zz x */*.zip super.img; simg2img super.img raw; {FROM_RAW_SUPER}", 1 / 5),
    one_file("motorola.zip", "7zz, simg2img, 7zz, debugfs", f"{JOIN_MOTOROLA}; {FROM_RAW_SUPER}", 1 / 30),
    one_file("samsung.zip", "7zz, tar, lz4, simg2img, 7zz, debugfs",
             f"7zz x $IN/samsung.zip 'AP_*'; tar xf AP_* super.img.lz4; lz4 -d super.img.lz4 super.img; {FROM_SPARSE_SUPER}",
             1 / 12, options="--first-match"),
    one_file("xiaomi.tgz", "rapidgzip, tar, simg2img, 7zz, debugfs", FROM_XIAOMI, 1 / 10, options="--first-match"),
    Job("build.prop from xiaomi.tgz, saved index", f"{INDEXED} $IN/xiaomi.tgz m; cat m/by-name/system/build.prop > out",
        "cmp out $TREE/system/build.prop", "rapidgzip, tar, simg2img, 7zz, debugfs", FROM_XIAOMI, 1 / 100,
        f"{INDEXED} cat $IN/xiaomi.tgz by-name/system/build.prop > /dev/null"),
]

JOBS: list[Job] = [
    *ONE_FILE,
    one_file("$MORE/qfil", "fwmount, from split", FROM_SPLIT, 2),
    one_file("$MORE/gpt.bin", "fwmount, from split", FROM_SPLIT, 2),
    Job("dd of the unsparsed system.img", f"fwmount $IN/system.img m; {dd(SYSTEM)}", IS_SYSTEM,
        "simg2img, dd", f"simg2img $IN/system.img raw; {dd('raw')}", 0.4),
    Job("dd of the deflated super.img", f"fwmount $IN/images.zip m; {dd('m/super.img')}", "cmp m/super.img $IN/super.img",
        "ratarmount", RATARMOUNT, 0.55),
    Job("dd of the deflated super.img, saved index", f"{INDEXED} $IN/images.zip m; {dd('m/super.img')}",
        "cmp m/super.img $IN/super.img", "ratarmount", RATARMOUNT, 0.45, f"{INDEXED} cat $IN/images.zip super.img > /dev/null"),
    Job("dd of super.img from motorola.zip", f"fwmount $IN/motorola.zip m; {dd('m/by-name/super.img')}",
        "cmp m/by-name/super.img $RAW/super.img", "7zz, simg2img", JOIN_MOTOROLA, 0.35),
    Job("dd of system.img from ota.zip", f"fwmount $IN/ota.zip m; {dd(SYSTEM)}", IS_SYSTEM, "otaripper", DUMP, 1.0),
    Job("extract ota.zip, hashes checked", "fwmount extract $IN/ota.zip -C x",
        IS_EXTRACTED,
        "otaripper", "otaripper -n -o x $IN/ota.zip", 0.95, memory_target=0.25),
    Job("extract an incremental OTA, hashes checked", f"fwmount extract {DELTA} -C x", "cmp x/system.img $MORE/delta/new.img",
        "unpayload", APPLY_DELTA, 0.9),
    Job("4 KiB from the middle of an incremental OTA", f"fwmount {DELTA} m; dd if={SYSTEM} of=out {MIDDLE_BLOCK}",
        f"dd if=$MORE/delta/new.img {MIDDLE_BLOCK} | cmp - out", "unpayload", APPLY_DELTA, 1 / 20),
    Job("diff of ota.zip and a small update", f"fwmount diff $IN/ota.zip {UPDATE} > out || [ $? = 1 ]",
        f"[ $(wc -l < out) = {CHANGED_FILES} ]; [ $(grep -c '^changed  system/.*contents' out) = {CHANGED_FILES} ]",
        "otaripper, unpayload, loop mounts, diff -r",
        f"otaripper --no-verify -n -o x $IN/ota.zip; old=$(dirname $(find x -name system.img)); unpayload -q -s $old -o y {UPDATE}; "
        "for name in system vendor; do mount -o ro,loop $old/$name.img m; mount -o ro,loop y/$name.img k; "
        "diff -rq --no-dereference m k > out || [ $? = 1 ]; umount m k; done", 1 / 10),
    Job("summary of ota.zip", "fwmount summary $IN/ota.zip > out", "grep -q 'system .* ext4' out"),
    Job("tar of system.img.d", f"fwmount $IN/system.img m; {tar('m/system.img.d')}", same_tree("m/system.img.d", "system"),
        "fuse2fs, raw image", f"fuse2fs -o ro $RAW/system.img m; {tar('m')}", 0.45),
    Job("tar of vendor (EROFS)", f"fwmount $IN/super.img m; {tar('m/by-name/vendor/')}",
        same_tree("m/by-name/vendor/", "vendor"), "kernel, raw image", f"mount -o ro,loop $RAW/vendor.img k; {tar('k')}", 1.3),
    Job("tar of system from ota.zip, --cache-size 64M", f"fwmount --cache-size 64M $IN/ota.zip m; {tar('m/by-name/system/')}",
        same_tree("m/by-name/system/", "system"), "otaripper, loop mount, tar",
        f"{DUMP}; mount -o ro,loop $(find x -name system.img) k; {tar('k')}", 0.65),
    Job("extract the files of system and vendor from ota.zip", "fwmount extract $IN/ota.zip by-name/system by-name/vendor -C x",
        f"{same_tree('x/system', 'system')}; {same_tree('x/vendor', 'vendor')}", "otaripper, debugfs, fsck.erofs",
        "otaripper --no-verify -n -p system,vendor -o x $IN/ota.zip; mkdir system; debugfs -R 'rdump / system' $(find x -name system.img); "
        "fsck.erofs --extract=vendor $(find x -name vendor.img)", 0.7),

    Job("build.prop from ota.zip over HTTP",
        "fwmount http://127.0.0.1:18471/ota.zip m; cat m/by-name/system/build.prop > out",
        "cmp out $TREE/system/build.prop; awk '{ n += $1 } END { print NR \" requests, \" n \" bytes\"; "
        "exit NR > 20 || n >= 8e6 }' access > ../note",
        before="ln -s $IN www; nginx -p $PWD -e errors -c $BENCHES/nginx.conf", after="kill $(cat pid)"),

    distant("extract URL/ota.zip", "ota.zip", "fwmount extract $URL/ota.zip -C x", IS_EXTRACTED, 0.65, OTARIPPER, 1.05),
    distant("extract URL/xiaomi.tgz", "xiaomi.tgz", "fwmount extract $URL/xiaomi.tgz -C x", IS_EXTRACTED, 1.25, bytes_target=1.05),
    distant("verify URL/ota.zip", "ota.zip", "fwmount verify $URL/ota.zip > out", "grep -q ' 0 failed' out", 0.7, OTARIPPER, 1.05),
    *[distant(f"build.prop from URL/{package}", package, f"fwmount cat $URL/{package} by-name/system/build.prop > out",
              IS_BUILD_PROP, 0.35) for package in ("AP.tar.md5", "factory.zip")],
    distant("ls -R URL/ota.zip", "ota.zip", "fwmount ls -R $URL/ota.zip by-name/system > out",
            "[ $(grep -vc lost+found out) = $(find $TREE/system -mindepth 1 | wc -l) ]", 0.5),
    Job("extract xiaomi.tgz", "fwmount extract $IN/xiaomi.tgz -C x", IS_EXTRACTED, "rapidgzip, tar, simg2img, 7zz", UNPACK_XIAOMI, 0.6),
    Job("extract samsung.zip", "fwmount extract $IN/samsung.zip -C x", IS_EXTRACTED, "7zz, tar, lz4, simg2img, 7zz",
        "7zz x $IN/samsung.zip; tar xf AP_*; lz4 -dm *.lz4; simg2img super.img raw; 7zz x raw", 0.4),
    Job("verify xiaomi.tgz", "fwmount verify $IN/xiaomi.tgz > out", "grep -q ' 0 failed' out", "rapidgzip, tar, simg2img, 7zz, openssl",
        f"{UNPACK_XIAOMI}; openssl sha256 raw boot.img dtbo.img system_a.* vendor_a.*", 0.55),

    # No targets from here on.
    *[any_file(job) for job in ONE_FILE],
    one_file("system.img", "7zz", "7zz e -so $IN/system.img build.prop > out"),
    one_file("samsung.zip"),
    one_file("xiaomi.tgz"),
    one_file("block-ota.zip", "unzip, brotli", "unzip $IN/block-ota.zip; brotli -d system.new.dat.br"),
    one_file("ota.zip", "otaripper, debugfs", FROM_DUMP, cold=True),
    Job("dd of the unsparsed system.img, cold cache", f"fwmount $IN/system.img m; {dd(SYSTEM)}", IS_SYSTEM,
        "simg2img, dd", f"simg2img $IN/system.img raw; {dd('raw')}", before=forget("system.img")),
    Job("dd of system.img from block-ota.zip", f"fwmount $IN/block-ota.zip m; {dd(SYSTEM)}", IS_SYSTEM,
        "unzip, brotli", "unzip $IN/block-ota.zip; brotli -d system.new.dat.br"),
    Job("tar of a loop-mounted ext4", f"fwmount $IN/system.img m; mount -o ro,loop {SYSTEM} k; {tar('k')}",
        same_tree("k", "system"), "kernel, raw image", f"mount -o ro,loop $RAW/system.img k; {tar('k')}"),
    Job("20,000 random 4 KiB reads of system.img", f"fwmount $IN/system.img m; {random_reads(SYSTEM, 20000)} > out",
        f"{random_reads('$RAW/system.img', 20000)} | cmp - out", "the raw image", random_reads("$RAW/system.img", 20000)),
    Job("200 random 4 KiB reads of system.img from ota.zip", f"fwmount $IN/ota.zip m; {random_reads(SYSTEM, 200)} > out",
        f"{random_reads('$RAW/system.img', 200)} | cmp - out"),
    Job("boot.img, while another reader waits on a decode", "cat m/boot.img > out", "cmp out $RAW/boot.img",
        before="fwmount $IN/images.zip m; tail -c1 m/super.img > /dev/null & sleep 0.2"),

    # Growth: each pair differs tenfold.
    mount_only("ota-x1.bin", "ota-x1.bin", IS_SYSTEM),
    mount_only("ota-x10.bin", "ota-x10.bin", f"cmp -n $(stat -c %s $RAW/system.img) {SYSTEM} $RAW/system.img"),
    one_file("$MORE/ota-x1.bin"),
    one_file("$MORE/ota-x10.bin"),
    *[Job(f"dd of system.img from {name}", f"fwmount $MORE/{name} m; {dd(SYSTEM)}",
          f"tail -c $(stat -c %s $RAW/system.img) {SYSTEM} | cmp - $RAW/system.img", most_runs=0)
      for name in ("ota-x1.bin", "ota-x10.bin")],
    *[mount_only(f"{count:,} sparse chunks", f"chunks-{count}.img", f"simg2img $MORE/chunks-{count}.img raw; cmp raw m/*.raw")
      for count in (100_000, 1_000_000)],
    *[mount_only(f"{count:,} zip members", f"members-{count}.zip", f"[ $(cat m/*/{count - 1}) = {count - 1} ]")
      for count in (10_000, 100_000)],
    *[Job(f"mount and first read of {count:,} operations", f"fwmount $MORE/operations-{count}.bin m; tail -c4 m/odm.img > out",
          "[ $(cat out) = data ]") for count in (50_000, 500_000)],
]
