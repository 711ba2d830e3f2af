"""Following references: Browse, BrowseNext and browse paths (part 4, 5.9)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import BrowseDirection, BrowseResultMask, StatusCodes

from steadyloop.uaserver import limits
from steadyloop.uaserver.bookmarks import Bookmarks
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.terms import standard, status

_REFERENCES = standard(ua.ObjectIds.References)
_CONDITION_METHODS = {
    "AddComment": ua.ObjectIds.ConditionType,
    "Acknowledge": ua.ObjectIds.AcknowledgeableConditionType,
}
_WHOLE_PATH: Any = 0xFFFFFFFF
_RESULT_SIZE = 32  # bytes of a result with no references, at most
_BLANKS: dict[BrowseResultMask, dict[str, Any]] = {
    BrowseResultMask.ReferenceTypeId: {"ReferenceTypeId": ua.NodeId()},
    BrowseResultMask.IsForward: {"IsForward": False},
    BrowseResultMask.NodeClass: {"NodeClass": ua.NodeClass.Unspecified},
    BrowseResultMask.BrowseName: {"BrowseName": ua.QualifiedName()},
    BrowseResultMask.DisplayName: {"DisplayName": ua.LocalizedText()},
    BrowseResultMask.TypeDefinition: {"TypeDefinition": ua.NodeId()},
}


class Page(NamedTuple):
    asked: ua.BrowseDescription
    most: int  # references, or 0 for all
    skip: int = 0


class Browser:
    """Answers one request for `count` nodes. What does not fit into `room` bytes comes by continuation point."""

    def __init__(self, space: Space, bookmarks: Bookmarks[Page], count: int, room: float) -> None:
        self._space, self._bookmarks = space, bookmarks
        self._room = room - (count + 1) * _RESULT_SIZE
        self._given = 0

    def page(self, page: Page) -> ua.BrowseResult:
        asked = page.asked
        if asked.NodeId not in self._space:
            return ua.BrowseResult(status(StatusCodes.BadNodeIdUnknown))
        if not BrowseDirection.Forward <= asked.BrowseDirection <= BrowseDirection.Both:
            return ua.BrowseResult(status(StatusCodes.BadBrowseDirectionInvalid))
        if not (asked.ReferenceTypeId.is_null() or self._space.standard.is_subtype(asked.ReferenceTypeId, _REFERENCES)):
            return ua.BrowseResult(status(StatusCodes.BadReferenceTypeIdInvalid))
        blanks = {
            key: value for bit, blank in _BLANKS.items() if not asked.ResultMask & bit for key, value in blank.items()
        }
        result = ua.BrowseResult()
        for reference in islice(self._matching(asked), page.skip, None):
            size, count = _size(reference), len(result.References)
            if 0 < page.most <= count or (size > self._room and self._given):
                result.ContinuationPoint = self._bookmarks.add(page._replace(skip=page.skip + count))
                break
            result.References.append(replace(reference, **blanks) if blanks else reference)
            self._room -= size
            self._given += 1
        if self._given > limits.REFERENCES_PER_BROWSE:
            raise ServiceError(StatusCodes.BadResponseTooLarge)
        return result

    def next_page(self, point: bytes, release: bool) -> ua.BrowseResult:
        try:
            page = self._bookmarks.take(point)
        except ServiceError as error:
            return ua.BrowseResult(status(error.code))
        return ua.BrowseResult() if release else self.page(page)

    def _matching(self, asked: ua.BrowseDescription) -> Iterator[ua.ReferenceDescription]:
        for reference in _of_type(self._space, asked.NodeId, asked.ReferenceTypeId, asked.IncludeSubtypes):
            unwanted = BrowseDirection.Inverse if reference.IsForward else BrowseDirection.Forward
            if asked.BrowseDirection != unwanted and (
                not asked.NodeClassMask or asked.NodeClassMask & reference.NodeClass
            ):
                yield reference


def follow(space: Space, path: ua.BrowsePath) -> ua.BrowsePathResult:
    steps, nodes = path.RelativePath.Elements, [path.StartingNode]
    if len(steps) == 1 and (owner := _CONDITION_METHODS.get(steps[0].TargetName.Name)) and space.condition(nodes[0]):
        nodes = [standard(owner)]  # a condition has no nodes, but node-opcua looks for these methods under it
    elif path.StartingNode not in space:
        return ua.BrowsePathResult(status(StatusCodes.BadNodeIdUnknown))
    if not 0 < len(steps) <= limits.PATH_LENGTH:
        return ua.BrowsePathResult(status(StatusCodes.BadQueryTooComplex if steps else StatusCodes.BadNothingToDo))
    if not all(step.TargetName.Name for step in steps):
        return ua.BrowsePathResult(status(StatusCodes.BadBrowseNameInvalid))
    for step in steps:
        found = (
            reference.NodeId
            for node in nodes
            for reference in _of_type(space, node, step.ReferenceTypeId, step.IncludeSubtypes)
            if reference.BrowseName == step.TargetName and reference.IsForward != step.IsInverse
        )
        nodes = list(dict.fromkeys(found))
    targets: list[Any] = nodes
    code = StatusCodes.Good if nodes else StatusCodes.BadNoMatch
    return ua.BrowsePathResult(status(code), [ua.BrowsePathTarget(node, _WHOLE_PATH) for node in targets])


def _of_type(space: Space, node: ua.NodeId, kind: ua.NodeId, subtypes: bool) -> Iterator[ua.ReferenceDescription]:
    every = kind.is_null()
    for reference in space.references(node):
        own = reference.ReferenceTypeId
        if every or (space.standard.is_subtype(own, kind) if subtypes else own == kind):
            yield reference


def _size(reference: ua.ReferenceDescription) -> int:
    """In bytes, at most."""
    return 48 + len(f"{reference.NodeId.Identifier}{reference.BrowseName.Name}{reference.DisplayName.Text}".encode())
