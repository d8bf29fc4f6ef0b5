"""Tests on the fixtures of pytest-redis, which starts the server itself. The argument is its program."""

import sys

import pytest


@pytest.mark.parametrize("member", ["ann", "bob"])
def test_each_test_has_an_empty_database(redisdb, member):
    assert redisdb.info()["server_name"] == "redis-set"
    redisdb.sadd("s", member)
    assert redisdb.smembers("s") == {member.encode()}
    assert redisdb.memory_stats()["keys.count"] == 1


if __name__ == "__main__":
    flags = ["-p", "no:cacheprovider", "--redis-host=127.0.0.1", f"--redis-exec={sys.argv[1]}"]
    sys.exit(pytest.main([__file__, *flags]))
