"""A band structure from the provenance."""

from aiida import orm

from aiida_gbse.analysis.band_structure.record import BandStructure
from aiida_gbse.data import BandStructureData
from aiida_gbse.data.lineage import inputs_of, lineage
from aiida_gbse.errors import GbseError
from aiida_gbse.workflows.jobs.core_hours import job_name

BANDS, _JOB = "aiida.workflows:gbse.bands", "aiida.calculations:gbse.band_structure"


def band_structure_of(node: orm.Node) -> BandStructure | None:
    """Return that of a BandsWorkChain, of its last job or of one of that job's results. Any other node has None."""
    process = node.creator if isinstance(node, orm.Data) else node
    if isinstance(node, BandStructureData):
        file = node
    elif not isinstance(process, orm.ProcessNode) or process.process_type not in (BANDS, _JOB):
        return None
    elif "band_structure" in process.outputs:
        file = process.outputs.band_structure
    else:
        state = f"has failed. {process.exit_message or ''}".strip() if process.is_terminated else "has not finished."
        raise GbseError(f"{process.process_label} {process.pk} {state} See `verdi process report {process.pk}`.")
    inputs = {job_name(job): inputs_of(job) for job in lineage(file.creator)}
    timings_s = file.base.attributes.get("timings_s")
    if inputs and (job := inputs["band_structure"]["mean_field"].base.attributes.get("job", None)):
        timings_s = {"mean_field": job["wall_time_s"], **timings_s}
    with file.as_path() as path:
        return BandStructure.load(
            path,
            label=node.label if node.process_type == BANDS else "",
            timings_s=timings_s,
            settings={name: ports["parameters"].get_dict() for name, ports in inputs.items() if "parameters" in ports},
            pk=node.pk,
            uuid=node.uuid,
        )
