// A SCADA system on a stack that shares no code with the server. It works the loop `level`.
// Each line of its input is ["step", arguments...], and it prints what that step saw as one line of JSON.
const readline = require("node:readline");
const ua = require("node-opcua-client");

const attributeId = ua.AttributeIds.Value;
let client, session, namespace, alarms, heard;

const id = (path) => `ns=${namespace};s=level${path && "." + path}`;
const read = async (path) => (await session.read({ nodeId: id(path), attributeId })).value.value;
const write = async (path, dataType, value) =>
  (await session.write({ nodeId: id(path), attributeId, value: { value: { dataType, value } } })).name;
const alarm = (name) => alarms.alarms().find(({ fields }) => fields.conditionName.value === name);
const state = (fields) => ({
  event: `${fields.eventId.value.toString("hex")} ${fields.time.value.toISOString()}`,
  active: fields.activeState?.id.value,
  acknowledged: fields.ackedState.id.value,
  comment: fields.comment.value.text,
  user: fields.clientUserId.value,
  shelf: fields.shelvingState?.currentState.value.text,
});

// After a cut, node-opcua asks for the next message by Publish and by Republish at once, and a server must answer both.
// It leaves it to the program to notice that the two have the same number.
function takeEachMessageOnce(subscription) {
  const take = subscription.onNotificationMessage.bind(subscription);
  const taken = new Set();
  subscription.onNotificationMessage = (message) => {
    const number = `${subscription.subscriptionId} ${message.sequenceNumber}`;
    if (taken.has(number)) return;
    if (message.notificationData?.length) taken.add(number); // a keep-alive only names the next number
    take(message);
  };
}

const steps = {
  async connect(url, userName, password) {
    client = ua.OPCUAClient.create({
      securityMode: userName ? "SignAndEncrypt" : "None",
      securityPolicy: userName ? "Basic256Sha256" : "None",
      connectionStrategy: { initialDelay: 100, maxDelay: 200 },
    });
    await client.connect(url);
    session = await client.createSession(userName && { type: ua.UserTokenType.UserName, userName, password });
    namespace = (await session.readNamespaceArray()).indexOf("urn:steadyloop");
  },

  async disconnect() {
    await session.close();
    await client.disconnect();
  },

  async look() {
    return {
      children: (await session.browse(id(""))).references.map((reference) => reference.browseName.name),
      pv: await read("PV"),
      unit: (await read("PV.EngineeringUnits")).displayName.text,
      high: (await read("PV.EURange")).high,
      modeType: ua.DataType[await session.getBuiltInDataType(ua.coerceNodeId(id("Mode")))],
    };
  },

  async retune() {
    const kpBefore = await read("Gains.Kp");
    const writes = [
      await write("Setpoint", "Float", 50),
      await write("Setpoint", "Double", NaN),
      await write("PV", "Double", 1),
      await write("Limits.OutputRate", "Double", Infinity),
      await write("Limits.Deviation", "Double", 0.4),
    ];
    const result = await session.call({ objectId: id(""), methodId: id("Retune") });
    const { outputArguments } = await session.getArgumentDefinition(ua.coerceNodeId(id("Retune")));
    const answer = Object.fromEntries(outputArguments.map(({ name }, i) => [name, result.outputArguments[i].value]));
    return { ...answer, writes, kpBefore, kpAfter: await read("Gains.Kp") };
  },

  async history() {
    const now = (await session.read({ nodeId: id("PV"), attributeId })).sourceTimestamp;
    const details = (fields) => new ua.ReadRawModifiedDetails({ startTime: ua.minDate, endTime: now, ...fields });
    const last = await session.historyRead(
      new ua.HistoryReadRequest({
        historyReadDetails: details({ numValuesPerNode: 5 }),
        timestampsToReturn: ua.TimestampsToReturn.Source,
        nodesToRead: [{ nodeId: id("PV") }],
      }),
    );
    const minute = await session.readHistoryValue(id("PV"), new Date(now - 60000), now);
    const values = (result) => result.historyData.dataValues.map((data) => data.value.value);
    return { minute: values(minute), last: values(last.results[0]), more: Boolean(last.results[0].continuationPoint) };
  },

  async subscribe() {
    const subscription = await session.createSubscription2({
      requestedPublishingInterval: 100,
      requestedLifetimeCount: 6000,
      requestedMaxKeepAliveCount: 10,
      publishingEnabled: true,
    });
    takeEachMessageOnce(subscription);
    heard = { PV: [], Setpoint: [], subscription };
    for (const path of ["PV", "Setpoint"]) {
      const item = ua.ClientMonitoredItem.create(subscription, { nodeId: id(path), attributeId }, { queueSize: 10, samplingInterval: 100 });
      item.on("changed", (data) => heard[path].push(data.value.value));
    }
  },

  heard: () => ({ pvs: heard.PV.length, setpoints: heard.Setpoint, subscription: heard.subscription.subscriptionId }),

  async monitorAlarms() {
    alarms = await ua.installAlarmMonitoring(session);
  },

  alarm: (name) => alarm(name) && state(alarm(name).fields),

  async refreshed(name) {
    return state((await ua.findActiveConditions(session)).find((fields) => fields.conditionName.value === name));
  },

  async acknowledge(name, comment) {
    return (await session.acknowledgeCondition(alarm(name).conditionId, alarm(name).eventId, comment)).name;
  },

  async acknowledgeVariable(name) {
    return (await session.acknowledgeCondition(alarm(name).fields.inputNode.value, alarm(name).eventId, "")).name;
  },

  async comment(name, comment) {
    return (await session.addCommentCondition(alarm(name).conditionId, alarm(name).eventId, comment)).name;
  },

  async shelve(name, milliseconds) {
    const result = await session.call({
      objectId: alarm(name).conditionId,
      methodId: ua.resolveNodeId("ShelvedStateMachineType_TimedShelve"),
      inputArguments: [{ dataType: "Double", value: milliseconds }],
    });
    return result.statusCode.name;
  },
};

async function main() {
  console.log = console.error; // the library's own messages
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [step, ...parameters] = JSON.parse(line);
    process.stdout.write(JSON.stringify((await steps[step](...parameters)) ?? null) + "\n");
  }
}

main().then(
  () => process.exit(0),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
