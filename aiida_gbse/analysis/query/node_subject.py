"""A subject from the provenance. Only the database and the repository are read, so an imported archive serves."""

from dataclasses import asdict

from aiida import orm
from aiida.common import NotExistent

from aiida_gbse.analysis import query
from aiida_gbse.analysis.band_structure.record import BandStructure
from aiida_gbse.analysis.levels import Excitons
from aiida_gbse.analysis.query.band_structure import band_structure_of
from aiida_gbse.analysis.query.search import CONVERGENCE, RUN, STUDY
from aiida_gbse.analysis.subject import Member, Subject
from aiida_gbse.errors import GbseError

_SOLVE = "aiida.calculations:gbse.solve"


def from_node(identifier: int | str | orm.Node) -> Subject:
    found = query.load(identifier)
    return _of_study(found) if isinstance(found, query.Study) else _of_result(found)


def from_result_node(given: int | orm.Node | query.Result | query.Study) -> Subject | BandStructure:
    """One material's subject or band structure. A solve job stands for its excitons, and a study is refused."""
    if isinstance(given, orm.Node) and not given.is_stored:
        raise GbseError(f"This {type(given).__name__} is not stored. Store it, or give the path of its file.")
    try:
        node = orm.load_node(pk=given) if isinstance(given, int) else orm.load_node(uuid=given.uuid)
    except NotExistent:
        name = f"pk {given}" if isinstance(given, int) else f"UUID {given.uuid}"
        raise GbseError(f"No node of this profile has the {name}. See `aiida-gbse list`.") from None
    if (bands := band_structure_of(node)) is not None:
        return bands
    if node.process_type == STUDY:
        raise GbseError(
            f"Node {node.pk} is a study, which has a result for each material. Load each of "
            f"`aiida_gbse.analysis.query.load({node.pk}).results`."
        )
    if isinstance(node, orm.ProcessNode) and node.process_type not in (RUN, CONVERGENCE):
        if "excitons" in node.outputs:
            node = node.outputs.excitons
        elif node.process_type == _SOLVE:
            state = f"has failed. {node.exit_message or ''}".strip() if node.is_terminated else "has not finished."
            raise GbseError(f"The solve job {node.pk} {state} See `verdi process report {node.pk}`.")
    return from_node(node)


def _of_result(result: query.Result) -> Subject:
    trace = query.trace(result)
    with trace.excitons.as_path() as path:
        excitons = Excitons.load(path)
    nodes = {
        "Excitons": trace.excitons,
        "Mean field": trace.mean_field,
        "Structure": trace.structure,
        "Orbital basis": trace.basis,
        "Auxiliary basis": trace.auxiliary_basis,
        "Source file": trace.source_file,
    }
    mean_field_job = trace.mean_field.base.attributes.get("job", None) if trace.mean_field else None
    timings_s = ({"mean_field": mean_field_job["wall_time_s"]} if mean_field_job else {}) | excitons.summary[
        "timings_s"
    ]
    return Subject(
        title=result.label or result.formula,
        excitons=excitons,
        convergence=trace.summary,
        history=trace.history,
        settings=trace.settings,
        jobs=[asdict(job) for job in trace.jobs],
        core_hours=trace.core_hours,
        provenance={
            "Node": result.pk,
            "UUID": result.uuid,
            "Identity": excitons.identity,
            "Created": result.created.isoformat(" ", "seconds"),
            "Version": ", ".join(sorted({job.version for job in trace.jobs if job.version})),
            **{f"{name} node": f"{node.pk}, UUID {node.uuid}" for name, node in nodes.items() if node is not None},
        },
        record={key: getattr(result, key) for key in ("label", "pk", "uuid", "warnings", "notes")}
        | {"timings_s": timings_s},
    )


def _of_study(study: query.Study) -> Subject:
    members = [
        Member(row.name, row.status, row.cause, row.pk, row.core_hours, _of_result(row.result) if row.result else None)
        for row in study.materials
    ]
    return Subject(
        title=study.label or f"Study {study.pk}",
        members=members,
        core_hours=sum(member.core_hours for member in members),
        provenance={"Node": study.pk, "UUID": study.uuid},
        record={"warnings": ["The study is still running."] * study.is_running},
    )
