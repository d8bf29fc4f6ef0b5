// node-redis through Envoy. Takes its port, a single node's, and the password.
const assert = require("node:assert/strict");
const { createClient } = require("redis");

async function main() {
  const socket = { host: "127.0.0.1", port: Number(process.argv[2]) };
  const client = await createClient({ socket, password: process.argv[4] }).connect();
  for (let number = 0; number < 20; number++) {
    const tag = `js${number}`;
    const [a, b] = [`{${tag}}:a`, `{${tag}}:b`];
    assert.equal(await client.sAdd(a, ["1", "2", "3"]), 3);
    assert.equal(await client.sendCommand(["SADDEX", b, "600", "2", "3", "4"]), 3);
    assert.deepEqual((await client.sInter([a, b])).sort(), ["2", "3"]);
    const page = await client.sendCommand(["VIA", tag, "SQUERY", "2", a, b, "$1 ^ $2", "DESC"]);
    assert.deepEqual(page, ["4", "1"]);
    assert.deepEqual(await client.multi().sAdd(a, "9").sCard(b).exec(), [1, 3]);
  }
  await assert.rejects(client.sInter(["{js0}:a", "{js1}:a"]), /CROSSSLOT/);
  await client.close();
  console.log("node-redis passed");
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
