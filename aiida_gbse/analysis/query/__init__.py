"""Results as plain records: find them, load one by its pk, UUID or label, and trace it. Load a profile first."""

import logging
import re

from aiida import orm

from aiida_gbse.analysis.query.band_structure import BANDS
from aiida_gbse.analysis.query.provenance import Trace, trace
from aiida_gbse.analysis.query.search import (
    CONVERGENCE,
    EXCITONS,
    RUN,
    STUDY,
    Result,
    called_by,
    find_results,
    result_of_excitons,
    results_of,
)
from aiida_gbse.analysis.query.study import Material, Study, study_of
from aiida_gbse.errors import GbseError
from aiida_gbse.workflows.jobs.core_hours import Job
from aiida_gbse.workflows.studies.attempts import cause_of_failure

__all__ = ["Job", "Material", "Result", "Study", "Trace", "find_results", "load", "trace"]

_log = logging.getLogger("aiida_gbse")


def load(identifier: int | str | orm.Node) -> Result | Study:
    """The record of a run, convergence, study or excitons node. One with no result is refused, with the cause."""
    node = identifier if isinstance(identifier, orm.Node) else find_node(str(identifier))
    assert node.pk is not None
    if node.node_type == EXCITONS:
        query = orm.QueryBuilder().append(orm.Node, filters={"id": node.pk}, tag="excitons")
        query.append(orm.WorkChainNode, with_outgoing="excitons", filters={"process_type": RUN}, project="id")
        runs = results_of(query.all(flat=True))
        return runs[min(runs)] if runs else result_of_excitons(node)
    if node.process_type == BANDS:
        raise GbseError(
            f"WorkChain {node.pk} has a band structure and no excitons. See it with `aiida-gbse show` or `plot`, or "
            f"in Python with `aiida_gbse.load({node.pk})`."
        )
    if not isinstance(node, orm.WorkChainNode) or node.process_type not in (RUN, CONVERGENCE, STUDY):
        kind = node.process_label if isinstance(node, orm.ProcessNode) else type(node).__name__
        raise GbseError(
            f"Node {node.pk} is a {kind}, not a run, convergence, study or excitons. See `aiida-gbse list`."
        )
    if node.process_type == STUDY:
        return study_of(node)
    if result := results_of([node.pk]).get(node.pk):
        return result
    if not node.is_terminated:
        raise GbseError(f"WorkChain {node.pk} has not finished. Follow it with `verdi process report {node.pk}`.")
    raise GbseError(f"WorkChain {node.pk} has no result. {cause_of_failure(node)}")


def find_node(identifier: str) -> orm.Node:
    """By pk, then label, then UUID, as a label such as BeF2 could also begin a UUID."""
    if re.fullmatch(r"[0-9]{1,9}", identifier) and (nodes := _nodes({"id": int(identifier)})):
        return nodes[0]
    if identifier and (node := _labelled(identifier)):
        return node
    if re.fullmatch(r"[0-9a-f]{8}[0-9a-f-]*", identifier.lower()):
        nodes = _nodes({"uuid": {"like": f"{identifier.lower()}%"}})
        if len(nodes) > 1:
            raise GbseError(f"{len(nodes)} UUIDs begin with {identifier}. Give more of it.")
        if nodes:
            return nodes[0]
    raise GbseError(f"No result has the pk, label or UUID `{identifier}`. See `aiida-gbse list`.")


def _labelled(label: str) -> orm.Node | None:
    """The newest of that label. The runs inside a convergence may share its label, and are passed over.

    So is a band structure if anything with excitons has its label, as a run of the same settings file does.
    """
    nodes = _nodes({"label": label, "process_type": {"in": [RUN, CONVERGENCE, STUDY]}})
    inner = called_by({"process_type": CONVERGENCE})
    nodes = [node for node in nodes if node.pk not in inner] or nodes or _nodes({"label": label, "node_type": EXCITONS})
    nodes = nodes or _nodes({"label": label, "process_type": BANDS})
    if len(nodes) > 1 and any(node.process_type != STUDY for node in nodes):
        _log.warning("%d calculations are labelled `%s`. This is the newest, %d.", len(nodes), label, nodes[0].pk)
    return nodes[0] if nodes else None


def _nodes(filters: dict) -> list[orm.Node]:
    query = orm.QueryBuilder().append(orm.Node, filters=filters, tag="node")
    return query.order_by({"node": {"ctime": "desc"}}).all(flat=True)
