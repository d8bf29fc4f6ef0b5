"""Writes through the Sentinels on the given ports until a second primary has taken 100 writes.

Prints each member that WAIT confirmed on both replicas, and each that the second primary took.
"""

import itertools
import sys
import time

import redis
from redis.sentinel import Sentinel

sentinel = Sentinel([("127.0.0.1", int(port)) for port in sys.argv[1:]], socket_timeout=5)
primary = sentinel.master_for("sets", password="change-me", socket_timeout=5)
first_port, taken = sentinel.discover_master("sets")[1], 0
for number in itertools.count():
    try:
        port = primary.info("server")["tcp_port"]
        member, replicas = f"{port}:{number}", 2 if port == first_port else 1
        _, reached = primary.pipeline(transaction=False).sadd("load", member).wait(replicas, 2000).execute()
    except redis.RedisError:
        time.sleep(0.05)
        continue
    if reached >= replicas:
        print(member)
        taken += port != first_port
    if taken == 100:
        break
