"""Runs bitmapist, and pottery's Bloom filter and HyperLogLog. The argument is the port."""

import sys
from datetime import datetime, timedelta, timezone

import bitmapist
import pottery
import redis

PORT = int(sys.argv[1])


def cohorts():
    bitmapist.setup_redis("default", "127.0.0.1", PORT)
    first = datetime(2024, 3, 1, tzinfo=timezone.utc)
    users = [set(range(5, 900_000, 977)), set(range(5, 900_000, 1954)) | {7, 8}]
    for day, ids in enumerate(users):
        for user in ids:
            bitmapist.mark_event("active", user, now=first + timedelta(days=day))
    one, two = (bitmapist.DayEvents("active", 2024, 3, day) for day in (1, 2))
    assert set(one & two) == users[0] & users[1]
    assert len(one | two) == len(bitmapist.MonthEvents("active", 2024, 3)) == len(users[0] | users[1])
    assert set(one ^ two) == users[0] ^ users[1]
    assert 7 in two and 7 not in one and 7 in ~one
    bitmapist.unmark_event("active", 7, now=first + timedelta(days=1))
    assert 7 not in two
    bitmapist.delete_temporary_bitop_keys()
    print("bitmapist passed", sorted(bitmapist.get_event_names()), len(~two))


def bloom_filter(client):
    seen = pottery.BloomFilter(num_elements=20_000, false_positives=0.01, redis=client, key="seen")
    seen.update(range(3000))
    assert all(seen.contains_many(*range(3000)))
    strangers = sum(seen.contains_many(*range(3000, 6000)))
    assert strangers < 30 and abs(len(seen) - 3000) < 100
    print("the Bloom filter passed", len(seen), strangers)


def hyperloglog(client):
    left = pottery.HyperLogLog(range(5000), redis=client, key="left")
    right = pottery.HyperLogLog(range(4900, 5100), redis=client, key="right")
    both = left.union(right, redis=client, key="both")
    assert 17 in left and abs(len(both) - 5100) < 150
    print("the HyperLogLog passed", len(left), len(right), len(both))


cohorts()
bloom_filter(redis.Redis(host="127.0.0.1", port=PORT))
hyperloglog(redis.Redis(host="127.0.0.1", port=PORT))
