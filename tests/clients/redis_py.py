"""Uses the server on the given port through redis-py, as an application would."""

import asyncio
import sys

import redis
import redis.asyncio

OPTIONS = {"host": "127.0.0.1", "port": int(sys.argv[1]), "decode_responses": True}


def run_sync(**protocol):
    r = redis.Redis(**OPTIONS, **protocol)
    assert r.flushall()
    assert r.pipeline().sadd("a", 1, 2, "x").sadd("b", 2, "x", "y").execute() == [3, 3]
    assert r.sinter("a", "b") == {"2", "x"}
    assert r.sintercard(2, ["a", "b"], limit=1) == 1
    assert r.smismember("a", ["1", "y"]) == [1, 0]
    assert set(r.sscan_iter("a")) == {"1", "2", "x"}
    assert sorted(r.scan_iter(_type="set")) == ["a", "b"]
    assert r.execute_command("SADDEX", "online", 60, "ann") == 1
    assert r.execute_command("SQUERYCARD", 2, "a", "b", "$1 ^ $2") == 2
    assert r.set("n", 1, ex=100) and r.incr("n") == 2 and r.get("none") is None
    with r.pipeline() as pipe:
        pipe.watch("a")
        r.sadd("a", "new")
        pipe.multi()
        pipe.scard("a")
        try:
            pipe.execute()
            raise AssertionError("WATCH missed a change")
        except redis.WatchError:
            pass
    assert r.info()["db0"]["keys"] == 4
    assert r.config_get("databases") == {"databases": "16"}
    assert r.client_info()["lib-name"].startswith("redis-py") and r.client_list()
    assert r.command()["sadd"]["arity"] == -3
    assert r.slowlog_get(0) == [] and r.memory_usage("a") > 0
    with r.pubsub() as listener:
        listener.subscribe("news")
        assert listener.get_message(timeout=30)["type"] == "subscribe"
        assert r.publish("news", "hello") == 1
        assert listener.get_message(timeout=30)["data"] == "hello"


async def run_async(**protocol):
    async with redis.asyncio.Redis(**OPTIONS, **protocol) as r:
        await r.flushall()
        assert sum(await asyncio.gather(*(r.sadd("s", n % 30) for n in range(60)))) == 30
        popped, left = await r.pipeline().spop("s", 30).exists("s").execute()
        assert (len(popped), left) == (30, 0)
        assert await r.smembers("s") == set()


for protocol in ({}, {"protocol": 2}, {"protocol": 3}):
    run_sync(**protocol)
    print("sync", protocol, "passed")
    asyncio.run(run_async(**protocol))
    print("asyncio", protocol, "passed")
