"""The standard's nodes say what this server has, and no more."""

from xml.etree import ElementTree

import pytest
from asyncua import ua
from asyncua.ua import AttributeIds, NodeClass, ObjectIds

from tests.opcua.served import BOTH, names, notified, tanks, value_of, values

pytestmark = pytest.mark.asyncio(loop_scope="module")

LOOPS = tanks(level={})


async def below(node):
    """The references to the standard's nodes under this one."""
    children = [each for each in await node.get_children_descriptions() if not each.NodeId.NamespaceIndex]
    return children + [each for child in children for each in await below(type(node)(node.session, child.NodeId))]


async def server_call(client, method, subscription):
    argument = ua.Variant(subscription, ua.VariantType.UInt32)
    request = ua.CallMethodRequest(ua.NodeId(ObjectIds.Server), ua.NodeId(method), [argument])
    (result,) = await client.uaclient.call([request])
    return [each.Value for each in result.OutputArguments] if result.StatusCode.is_good() else result.StatusCode.name


async def test_under_objects_each_method_works_and_no_variable_is_good_and_null(client):
    found = await below(client.nodes.objects)
    assert {r.BrowseName.Name for r in found if r.NodeClass == NodeClass.Method} == {"GetMonitoredItems", "ResendData"}
    variables = [r.NodeId.Identifier for r in found if r.NodeClass == NodeClass.Variable]
    results = (await client.send("Read", 0, BOTH, list(map(value_of, variables)))).Results
    empty = {
        ua.ObjectIdNames[v]: r.StatusCode.name for v, r in zip(variables, results, strict=True) if r.Value.Value is None
    }
    assert set(empty.values()) == {"BadOutOfService"} and all("Diagnostics" in name for name in empty)
    profiles = await client.get_node(ObjectIds.Server_ServerCapabilities_ServerProfileArray).read_value()
    assert "http://opcfoundation.org/UA-Profile/Server/Methods" in profiles


async def test_the_server_object_has_all_that_its_types_make_mandatory(client):
    async def check(node):
        kind, has = client.get_node(await node.read_type_definition()), await node.get_children_descriptions()
        for part in await kind.get_children_descriptions(ObjectIds.Aggregates):
            rules = await client.get_node(part.NodeId).get_referenced_nodes(ObjectIds.HasModellingRule)
            if [rule.nodeid.Identifier for rule in rules] == [ObjectIds.ModellingRule_Mandatory]:
                assert part.BrowseName in [each.BrowseName for each in has], node
                checked.append(part)

    checked = []
    for reference in await below(client.nodes.objects):
        if reference.NodeClass != NodeClass.Method and reference.TypeDefinition.Identifier != ObjectIds.PropertyType:
            await check(client.get_node(reference.NodeId))
    assert len(checked) > 50


async def test_only_a_method_that_works_says_that_it_is_executable(client):
    methods = ObjectIds.Server_ResendData, ObjectIds.ConditionType_AddComment, ObjectIds.FileType_Open
    asked = [ua.ReadValueId(ua.NodeId(method), AttributeIds.Executable) for method in methods]
    assert values((await client.send("Read", 0, BOTH, asked)).Results) == [True, True, False]


async def test_the_type_dictionaries_are_whole_but_cannot_fill_the_memory(client):
    """.NET throws on an empty one, and on a type system that has none."""
    for system in (ObjectIds.OPCBinarySchema_TypeSystem, ObjectIds.XmlSchema_TypeSystem):
        (dictionary,) = await client.get_node(system).get_children(ObjectIds.HasComponent)
        assert "EUInformation" in [
            e.get("Name") or e.get("name") for e in ElementTree.XML(await dictionary.read_value())
        ]
    assert await client.send("Read", 0, BOTH, [value_of(ObjectIds.OpcUa_XmlSchema)] * 5000) == "BadResponseTooLarge"


async def test_a_subscription_lists_its_items_and_sends_its_values_again_for_its_owner_only(served, client):
    number = await client.subscribe()
    assert await server_call(client, ObjectIds.Server_GetMonitoredItems, number) == [[], []]
    modes = ua.MonitoringMode.Reporting, ua.MonitoringMode.Sampling
    items = [await client.monitor(number, "level.Setpoint", mode, ClientHandle=mode + 10) for mode in modes]
    assert names(items) == ["Good"] * 2
    listed = await server_call(client, ObjectIds.Server_GetMonitoredItems, number)
    assert listed == [[item.MonitoredItemId for item in items], [12, 11]]
    await client.news()
    assert await server_call(client, ObjectIds.Server_ResendData, number) == []
    assert values(notified(await client.news())) == [50]
    async with served.client() as other:
        for method in (ObjectIds.Server_GetMonitoredItems, ObjectIds.Server_ResendData):
            refusals = [await server_call(other, method, each) for each in (number, 0)]
            assert refusals == ["BadUserAccessDenied", "BadSubscriptionIdInvalid"]
