// usage: node client.js URL [USER PASSWORD]
// Works the loop `level` as a SCADA system would, and prints what it saw as JSON on the last line.
const ua = require("node-opcua-client");

const [url, userName, password] = process.argv.slice(2);
const attributeId = ua.AttributeIds.Value;

async function work(session) {
  const namespace = (await session.readNamespaceArray()).indexOf("urn:steadyloop");
  const id = (path) => `ns=${namespace};s=level${path && "." + path}`;
  const read = async (path) => (await session.read({ nodeId: id(path), attributeId })).value.value;
  const write = async (path, dataType, value) =>
    (await session.write({ nodeId: id(path), attributeId, value: { value: { dataType, value } } })).name;

  const subscription = await session.createSubscription2({ requestedPublishingInterval: 100, publishingEnabled: true });
  const item = await subscription.monitor({ nodeId: id("Setpoint"), attributeId }, { queueSize: 5 }, ua.TimestampsToReturn.Both);
  const notified = new Promise((resolve) => item.on("changed", (data) => data.value.value === 51 && resolve(true)));

  const seen = {
    children: (await session.browse(id(""))).references.map((reference) => reference.browseName.name),
    pv: await read("PV"),
    unit: (await read("PV.EngineeringUnits")).displayName.text,
    high: (await read("PV.EURange")).high,
    modeType: ua.DataType[await session.getBuiltInDataType(ua.coerceNodeId(id("Mode")))],
    kpBefore: await read("Gains.Kp"),
    writes: [
      await write("Setpoint", "Float", 51),
      await write("Setpoint", "Double", NaN),
      await write("PV", "Double", 1),
      await write("Limits.OutputRate", "Double", Infinity),
      await write("Limits.Deviation", "Double", 0.4),
    ],
  };
  const retune = await session.call({ objectId: id(""), methodId: id("Retune") });
  const definition = await session.getArgumentDefinition(ua.coerceNodeId(id("Retune")));
  const history = await session.readHistoryValue(id("PV"), new Date(Date.now() - 60000), new Date());
  return {
    ...seen,
    retune: Object.fromEntries(definition.outputArguments.map(({ name }, i) => [name, retune.outputArguments[i].value])),
    kpAfter: await read("Gains.Kp"),
    history: history.historyData.dataValues.length,
    notified: await notified,
  };
}

async function main() {
  const client = ua.OPCUAClient.create({
    securityMode: userName ? "SignAndEncrypt" : "None",
    securityPolicy: userName ? "Basic256Sha256" : "None",
    connectionStrategy: { maxRetry: 0 },
  });
  await client.connect(url);
  const identity = userName ? { type: ua.UserTokenType.UserName, userName, password } : undefined;
  const session = await client.createSession(identity);
  const seen = await work(session);
  await session.close();
  await client.disconnect();
  console.log(JSON.stringify(seen));
}

main().then(
  () => process.exit(0),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
