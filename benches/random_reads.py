"""random_reads.py FILE COUNT: read COUNT seeded random 4 KiB blocks, and print their CRC."""
import os
import random
import sys
import zlib


def main() -> None:
    file, rng, crc = os.open(sys.argv[1], os.O_RDONLY), random.Random(1), 0
    blocks = os.fstat(file).st_size // 4096
    for _ in range(int(sys.argv[2])):
        crc = zlib.crc32(os.pread(file, 4096, rng.randrange(blocks) * 4096), crc)
    print(crc)


if __name__ == "__main__":
    main()
