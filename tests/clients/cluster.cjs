// The cluster clients of node-redis and ioredis. Takes a node's port, and writes until the key `stop` is there.
const assert = require("node:assert/strict");
const { createCluster } = require("redis");
const { Cluster } = require("ioredis");

async function exercise(name, send) {
  for (let number = 0; number < 20; number++) {
    const [a, b] = [`{${name}${number}}:a`, `{${name}${number}}:b`];
    assert.equal(await send(a, "SADD", a, "1", "2", "3"), 3);
    assert.equal(await send(b, "SADDEX", b, "600", "2", "3", "4"), 3);
    assert.deepEqual(await send(a, "SQUERY", "2", a, b, "$1 ^ $2", "DESC"), ["4", "1"]);
    assert.deepEqual(await send(a, "STALLY", "2", a, b, "TOP", "1"), [["2", 2]]);
  }
}

async function write(name, send) {
  const [written, keys] = [[], 40];
  for (let number = 0; ; number++) {
    const key = `load:${name}${number % keys}`;
    try {
      if (await send("stop", "EXISTS", "stop")) break;
      await send(key, "SADD", key, String(number));
      written.push(number);
    } catch (error) {
      console.log(name, "failed", error.message);
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
  }
  for (const number of written) {
    const key = `load:${name}${number % keys}`;
    // The failover, of the upper half, may lose what no WAIT has confirmed.
    if ((await send(key, "CLUSTER", "KEYSLOT", key)) < 8192) {
      assert.equal(await send(key, "SISMEMBER", key, String(number)), 1);
    }
  }
  for (let key = 0; key < keys; key++) {
    assert.ok((await send(`load:${name}${key}`, "SCARD", `load:${name}${key}`)) > 0);
  }
}

async function main() {
  const socket = { host: "127.0.0.1", port: Number(process.argv[2]) };
  const node = createCluster({ rootNodes: [{ socket }] }).on("error", () => {});
  await node.connect();
  const io = new Cluster([socket]).on("error", () => {});
  const clients = {
    node: (key, ...words) => node.sendCommand(key, false, words),
    io: (_, ...words) => io.call(...words),
  };
  for (const [name, send] of Object.entries(clients)) await exercise(name, send);
  console.log("writing");
  await Promise.all(Object.entries(clients).map(([name, send]) => write(name, send)));
  console.log("node-redis and ioredis passed");
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
