"""redis-py's cluster client. Takes a node's port, and writes until the key `stop` is there."""

import sys
import time

import redis
from redis.cluster import RedisCluster

sets = RedisCluster("127.0.0.1", int(sys.argv[1]))
for number in range(20):
    tag = f"py{number}"
    a, b = f"{{{tag}}}:a", f"{{{tag}}}:b"
    assert sets.sadd(a, 1, 2, 3) == 3
    assert sets.execute_command("SADDEX", b, 600, 2, 3, 4) == 3
    assert sets.execute_command("SQUERY", 2, a, b, "$1 ^ $2", "DESC") == [b"4", b"1"]
    assert sets.execute_command("SQUERYSTORE", a + "b", 2, a, b, "$1 & $2") == 2
    assert sets.execute_command("STALLY", 2, a, b, "TOP", 1) == [[b"2", 2]]
    assert sets.execute_command("VIA", tag, "SCARD", a) == 3
    assert sets.pipeline(transaction=True).sadd(a, 9).scard(b).execute() == [1, 3]
    assert sets.eval("return redis.call('scard', KEYS[1])", 1, a) == 4
assert len(list(sets.scan_iter("{py*"))) == 60
print("writing", flush=True)

confirmed: list[int] = []
for number in range(10**9):
    key = f"load:py{number % 40}"
    try:
        if sets.exists("stop"):
            break
        assert sets.sadd(key, number) in (0, 1)
        # A node that has just taken over has no replica, and stays.
        node = sets.get_node_from_key(key)
        if sets.wait(1, 20, target_nodes=node) == 1 or node.port >= int(sys.argv[1]) + 3:
            confirmed.append(number)
    except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
        print("failed", error, flush=True)
        time.sleep(0.1)
assert len(confirmed) > 40
assert all(sets.sismember(f"load:py{number % 40}", number) for number in confirmed)
print("redis-py passed")
