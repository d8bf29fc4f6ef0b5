"""Programs on popular libraries. The arguments are a server's port, and a cluster's."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import django.conf
import limits
import redis
import redis.cache

PORT, CLUSTER_PORT = map(int, sys.argv[1:])
URL = f"redis://127.0.0.1:{PORT}"


def in_parallel(work, times):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda _: work(), range(times)))


def lock():
    r = redis.from_url(URL)

    def add_one():
        with r.lock("lock", timeout=10, sleep=0.001) as held:
            assert held.extend(5) and held.reacquire()
            r.set("guarded", int(r.get("guarded") or 0) + 1)

    in_parallel(add_one, 100)
    assert r.get("guarded") == b"100" and not r.exists("lock")


def client_cache():
    cached = redis.from_url(URL, protocol=3, cache_config=redis.cache.CacheConfig())
    writer = redis.from_url(URL)
    writer.sadd("tags", "a")
    writer.config_resetstat()
    assert all(cached.smembers("tags") == {b"a"} for _ in range(10))
    assert writer.info("commandstats")["cmdstat_smembers"]["calls"] == 1
    writer.sadd("tags", "b")
    deadline = time.monotonic() + 30
    while cached.smembers("tags") != {b"a", b"b"}:
        assert time.monotonic() < deadline


def cluster_client():
    r = redis.RedisCluster(host="127.0.0.1", port=CLUSTER_PORT)
    r.flushall()
    assert r.pipeline().sadd("{u}a", 1, 2).sadd("{u}b", 2).execute() == [2, 1]
    assert r.sinter("{u}a", "{u}b") == {b"2"}
    r.mset_nonatomic({"x": 1, "y": 2})
    assert r.eval("return redis.call('incr', KEYS[1])", 1, "y") == 3
    assert sorted(r.scan_iter()) == [b"x", b"y", b"{u}a", b"{u}b"]
    listener = r.pubsub()
    listener.ssubscribe("news")
    assert listener.get_sharded_message(timeout=30)["type"] == "ssubscribe"
    assert r.spublish("news", "hello") == 1
    assert listener.get_sharded_message(timeout=30)["data"] == b"hello"


def django_redis():
    backend = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": URL}
    django.conf.settings.configure(CACHES={"default": backend})
    from django.core.cache import cache

    cache.set("count", 0, timeout=100)
    in_parallel(lambda: cache.incr("count"), 400)
    assert cache.get("count") == 400 and 0 < cache.ttl("count") <= 100
    cache.set_many({"page:1": [1], "page:2": {"a": 2}})
    assert cache.get_many(["page:2"]) == {"page:2": {"a": 2}}
    with cache.lock("job"):
        assert cache.delete_pattern("page:*") == 2


def rate_limits():
    storage = limits.storage.storage_from_string(URL)
    strategies = limits.strategies
    for strategy in strategies.FixedWindowRateLimiter, strategies.SlidingWindowCounterRateLimiter:
        limiter, limit = strategy(storage), limits.parse("30/day")
        assert sum(in_parallel(lambda: limiter.hit(limit, strategy.__name__), 100)) == 30


for program in lock, client_cache, cluster_client, django_redis, rate_limits:
    redis.from_url(URL).flushall()
    program()
    print(program.__name__, "passed")
