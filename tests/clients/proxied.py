"""redis-py through Envoy. Takes its port, a single node's, the password, and the manual's recipe."""

import random
import sys
from typing import Any

import redis

proxy = redis.Redis("127.0.0.1", int(sys.argv[1]), password=sys.argv[3])
single = redis.Redis("127.0.0.1", int(sys.argv[2]))

for number in range(20):
    tag = f"py{number}"
    a, b = f"{{{tag}}}:a", f"{{{tag}}}:b"
    assert proxy.sadd(a, 1, 2, 3) == 3
    assert proxy.execute_command("SADDEX", b, 600, 2, 3, 4) == 3
    assert proxy.sinter(a, b) == {b"2", b"3"}
    assert proxy.execute_command("VIA", tag, "SQUERY", 2, a, b, "$1 ^ $2", "DESC") == [b"4", b"1"]
    rows = proxy.execute_command("VIA", tag, "SOVERLAP", 2, a, b, "$1")
    assert rows == [[b.encode(), 2, 3, 0.5]]
    assert proxy.pipeline().sadd(a, 9).scard(b).execute() == [1, 3]
    assert proxy.register_script("return redis.call('scard', KEYS[1])")([a]) == 4
assert proxy.delete(*(f"{{py{number}}}:b" for number in range(20))) == 20
print("redis-py passed")

recipe: dict[str, Any] = {}
exec(sys.argv[4], recipe)
rng = random.Random(1)
for name in ["phone", "case", "optout"]:
    members = [str(member) for member in rng.sample(range(9000), 4000)]
    recipe["add"](proxy, name, members)
    single.sadd(name, *members)
for expression in ["($1 & $2) - $3", "atleast(2, $1..$3)"]:
    whole = single.execute_command("SQUERYCARD", 3, "phone", "case", "optout", expression)
    assert recipe["count"](proxy, ["phone", "case", "optout"], expression) == whole > 0
print("the buckets passed")
