from dataclasses import astuple

from asyncua.server.address_space import AddressSpace, NodeManagementService
from asyncua.server.standard_address_space.standard_address_space import fill_address_space

from steadyloop.service.opcua.nodeset import load_standard_nodes


def links(node):
    return sorted(
        (r.ReferenceTypeId.Identifier, r.IsForward, r.NodeId.Identifier, *astuple(r.BrowseName))
        for r in node.references
    )


def test_the_standard_nodes_are_those_that_the_library_would_build():
    ours, theirs = AddressSpace(), AddressSpace()
    load_standard_nodes(ours)
    fill_address_space(NodeManagementService(theirs))
    assert ours.keys() == theirs.keys()
    assert [key for key in ours.keys() if links(ours[key]) != links(theirs[key])] == []  # noqa: SIM118
    for key in list(ours.keys())[::20]:
        assert repr(ours[key].attributes) == repr(theirs[key].attributes)
