// A PLC with a tank, on a stack that shares no code with the driver. It has room for one session.
// Usage: node plc.js PORT. It prints a line of JSON when it listens, and one for each new session.
const { OPCUAServer } = require("node-opcua-server");
const { DataType } = require("node-opcua-variant");
const { DataValue } = require("node-opcua-data-value");
const { StatusCodes } = require("node-opcua-status-code");

const tank = { level: 52, valve: 40, forced: false };
const say = (message) => console.log(JSON.stringify(message));

async function main() {
  const server = new OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(process.argv[2]),
    serverCapabilities: { maxSessions: 1 },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:plc");

  function variable(name, dataType, status = () => StatusCodes.Good) {
    const value = {
      timestamped_get: () =>
        new DataValue({ value: { dataType, value: tank[name] }, statusCode: status(), sourceTimestamp: new Date() }),
      timestamped_set: (data, done) => {
        tank[name] = data.value.value;
        done(null, StatusCodes.Good);
      },
    };
    const organizedBy = space.rootFolder.objects;
    namespace.addVariable({ organizedBy, browseName: name, nodeId: `s=${name}`, dataType, value, minimumSamplingInterval: 1 });
  }
  variable("level", DataType.Double, () => (tank.forced ? StatusCodes.GoodLocalOverride : StatusCodes.Good));
  variable("valve", DataType.Float);
  variable("forced", DataType.Boolean);

  let last = Date.now();
  setInterval(() => {
    tank.level -= (0.1 * (tank.valve - 40) * (Date.now() - last)) / 1000;
    last = Date.now();
  }, 20);
  server.on("create_session", () => say({ session: true }));
  await server.start();
  say({ listening: true });
  process.stdin.on("end", () => process.exit()).resume(); // so that it never outlives the test
}

main();
