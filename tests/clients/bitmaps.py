"""Roaring bitmaps both ways. Takes the server's port and the manual's recipe."""

import random
import sys

import redis
from pyroaring import BitMap, BitMap64

server = redis.Redis("127.0.0.1", int(sys.argv[1]))
rng = random.Random(1)


def members(bits: int) -> list[int]:
    found: list[int] = []
    for _ in range(rng.randrange(6)):
        start = rng.choice([0, rng.getrandbits(bits) >> 20 << 20, 2**bits - 2**20])
        width = rng.choice([10, 5000, 70_000, 2**20])
        if rng.random() < 0.5:
            found += range(start, start + min(width, 70_000))
        else:
            found += (start + rng.randrange(width) for _ in range(rng.choice([3, 6000])))
    return found


for kind, bits in [(BitMap, 32), (BitMap64, 64)]:
    for turn in range(20):
        bitmap = kind(members(bits))
        if turn % 2:
            bitmap.run_optimize()
        server.delete("s")
        added = server.execute_command("SIMPORT", "s", f"ROARING{bits}", bitmap.serialize())
        assert added == len(bitmap)
        assert sorted(int(member) for member in server.smembers("s")) == list(bitmap)
        reply = server.execute_command("SQUERY", 1, "s", "$1", "AS", f"ROARING{bits}")
        assert kind.deserialize(reply) == bitmap
    print(f"ROARING{bits} passed")

exec(sys.argv[2])
print("the recipe passed")
