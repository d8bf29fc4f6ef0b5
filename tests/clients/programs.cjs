// Programs on popular libraries. The arguments are a server's port, and a cluster's.
const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const IORedis = require("ioredis");
const { RateLimiterRedis } = require("rate-limiter-flexible");
const { createClient, createCluster } = require("redis");
const Redlock = require("redlock");

const [url, clusterUrl] = process.argv.slice(2).map((port) => `redis://127.0.0.1:${port}`);
const redis = new IORedis(url);

async function clientCache() {
  const cached = await createClient({ url, RESP: 3, clientSideCache: { ttl: 0 } }).connect();
  await redis.set("page", "old");
  for (let n = 0; n < 10; n++) assert.equal(await cached.get("page"), "old");
  assert.equal(cached.clientSideCache.stats().hitCount, 9);
  await redis.set("page", "new");
  while ((await cached.get("page")) !== "new") await sleep(1);
}

async function rateLimiter() {
  const limiter = new RateLimiterRedis({ storeClient: redis, points: 30, duration: 100 });
  const tries = await Promise.allSettled(Array.from({ length: 100 }, () => limiter.consume("ann")));
  assert.equal(tries.filter((it) => it.status === "fulfilled").length, 30);
  assert.equal((await limiter.get("ann")).consumedPoints, 100);
}

async function redlock() {
  const locks = new Redlock([redis], { retryCount: -1, retryDelay: 2, retryJitter: 2 });
  const addOne = async () => {
    const lock = await (await locks.lock(["a", "b"], 10000)).extend(10000);
    await redis.set("guarded", Number(await redis.get("guarded")) + 1);
    await lock.unlock();
  };
  await Promise.all(Array.from({ length: 30 }, addOne));
  assert.deepEqual(await redis.mget("guarded", "a"), ["30", null]);
}

async function clusterClients() {
  const first = await createCluster({ rootNodes: [{ url: clusterUrl }] }).connect();
  const second = new IORedis.Cluster([clusterUrl]);
  await first.del("tags");
  assert.equal(await first.sAdd("tags", ["a", "b"]), 2);
  assert.equal(await second.scard("tags"), 2);
}

(async () => {
  for (const program of [clientCache, rateLimiter, redlock, clusterClients]) {
    await redis.flushall();
    await program();
    console.log(program.name, "passed");
  }
  process.exit(0);
})();
