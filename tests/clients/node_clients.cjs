// Uses the server on the given port through node-redis and ioredis, as an application would.
const assert = require("node:assert/strict");
const { createClient } = require("redis");
const Redis = require("ioredis");

const address = { host: "127.0.0.1", port: Number(process.argv[2]) };

async function nodeRedis(options) {
  const client = await createClient({ socket: address, ...options }).connect();
  await client.flushAll();
  assert.deepEqual(await client.multi().sAdd("a", ["1", "x"]).sAdd("b", ["x", "y"]).exec(), [2, 2]);
  assert.deepEqual(await client.sInter(["a", "b"]), ["x"]);
  assert.deepEqual(await Promise.all([client.sCard("a"), client.get("none")]), [2, null]);
  const scanned = [];
  for await (const page of client.sScanIterator("b")) scanned.push(...page);
  assert.deepEqual(scanned.sort(), ["x", "y"]);
  assert.equal(await client.sendCommand(["SQUERYCARD", "2", "a", "b", "$1 | $2"]), 3);
  await assert.rejects(client.incr("a"), /WRONGTYPE/);
  await client.close();
}

async function ioredis(options) {
  const client = new Redis({ ...address, ...options });
  await client.flushall();
  const replies = await client.multi().sadd("a", 1, "x").sadd("b", "x", "y").exec();
  assert.deepEqual(replies, [[null, 2], [null, 2]]);
  assert.deepEqual(await client.sinter("a", "b"), ["x"]);
  assert.equal(await client.call("SADDEX", "online", 60, "ann"), 1);
  const scanned = [];
  for await (const page of client.scanStream()) scanned.push(...page);
  assert.deepEqual(scanned.sort(), ["a", "b", "online"]);
  await assert.rejects(client.hset("h", "f", "v"), /unknown command/);
  await client.quit();
}

(async () => {
  for (const version of [undefined, 2, 3]) {
    await nodeRedis(version ? { RESP: version } : {});
    console.log(`node-redis ${version ?? "default"} passed`);
    await ioredis(version ? { protocol: version } : {});
    console.log(`ioredis ${version ?? "default"} passed`);
  }
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
