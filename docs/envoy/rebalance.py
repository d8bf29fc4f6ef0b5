"""Moves each key to the node that Envoy routes it to, with its deadlines.

    REDIS_SET_PASSWORD=... python3 rebalance.py PROXY NODE...

Each is host:port, and the proxy's is its RESP3 port. No client may use the nodes meanwhile.
It is safe to run again after a failure.
"""

import os
import sys

import redis

PASSWORD = os.environ["REDIS_SET_PASSWORD"]
TIMEOUT_MILLISECONDS = 600_000


def split(address: str) -> tuple[str, int]:
    host, port = address.rsplit(":", 1)
    return host.strip("[]"), int(port)


def connect(address: str) -> redis.Redis:
    return redis.Redis(*split(address), password=PASSWORD, protocol=3, socket_timeout=None)


def run_id(info: bytes) -> str:
    return info.decode().split("run_id:")[1].split()[0]


def owners(proxy: redis.Redis, keys: list[bytes]) -> list[str]:
    """The run id of each key's node. Asking Envoy needs no copy of its hashing."""
    pipeline = proxy.pipeline(transaction=False)
    for key in keys:
        pipeline.execute_command("VIA", key, "INFO", "server")
    return [run_id(info) for info in pipeline.execute()]


def drain(own: str, proxy: redis.Redis, addresses: dict[str, str]) -> int:
    node = connect(addresses[own])
    moved = 0
    cursor = 0
    while True:
        cursor, found = node.scan(cursor, count=500)
        for key, owner in zip(found, owners(proxy, found)):
            if owner not in addresses:
                sys.exit("Envoy routes to a node that was not named")
            if owner != own:
                # REPLACE, since a move that was cut short may have left a copy.
                target = split(addresses[owner])
                node.migrate(*target, [key], 0, TIMEOUT_MILLISECONDS, replace=True, auth=PASSWORD)
                moved += 1
        if cursor == 0:
            return moved


def main(arguments: list[str]) -> None:
    if len(arguments) < 2:
        sys.exit(__doc__)
    proxy = connect(arguments[0])
    addresses = {connect(address).info("server")["run_id"]: address for address in arguments[1:]}
    for own, address in addresses.items():
        print(f"{address}: moved {drain(own, proxy, addresses)} keys")


main(sys.argv[1:])
