"""Print one line for each name, hash and key by which a profile or a folder of results finds its way back to the code.

Only names that no release may move are imported, so this runs with any release.
"""

import inspect
import json
import re
import shutil
import tempfile
import warnings
from contextlib import chdir
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path

from aiida import load_profile, orm
from aiida.engine import CalcJob
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from aiida.plugins import CalculationFactory, DataFactory, WorkflowFactory
from aiida.storage.sqlite_temp import SqliteTempBackend
from click.testing import CliRunner

from aiida_gbse.cli.gbse import main
from aiida_gbse.settings import load_settings

SAMPLES = Path(__file__).resolve().parent / "samples"
CALCFUNCTIONS = {"converge_record": "conclude_convergence", "crystal_dft": "read_crystal_dft"}
STAGES = ("integrals", "screening", "kernel", "solve")
FILES = ("mean_field", "integrals", "screening", "kernel", "excitons")

SCF = 'mean_field.source = "pyscf"\nmean_field.structure = "h2.extxyz"\n'
FILE = 'mean_field.source = "file"\nmean_field.path = "mean_field.h5"\nfitting.basis = "h2.aux"\n'
SETTINGS = {
    "defaults": SCF,
    "stringent": SCF + 'protocol = "stringent"',
    "hybrid": SCF
    + """protocol = "fast"
        mean_field.functional = "pbe0"
        mean_field.kgrid = [6]
        fitting.basis = "def2-universal-jkfit"
        screening.model = "none"
        excitons = {spacing = 0.1, gap = 9.0, window = 3.0, momentum = [0.25]}""",
    "crystal": SCF.replace("pyscf", "crystal") + 'mean_field.basis = "POB-TZVP"',
    "file": FILE,
    "unusual": FILE
    + """fitting.metric = "attenuated"
        fitting.regularization = 1e-6
        screening = {kgrid = [4], scissor = false}
        excitons = {kgrid = [6], states = 2, scissor = 3.0, tamm_dancoff = false, singularity = "displaced"}
        absorption = {gauge = "velocity", broadening = 0.2}
        numerics = {symmetry = false, tolerance = 0.005}""",
}


def path_of(thing):
    return f"{thing.__module__}:{thing.__qualname__}"


def steps(outline, indices=()):
    """A checkpoint holds the index of its step at each depth of the outline, and the step's name."""
    for index, step in enumerate(outline if isinstance(outline, list) else [outline]):
        place = (*indices, index)
        name = next(iter(step)) if isinstance(step, dict) else step
        # plumpy appends a step's docstring in brackets.
        yield f"{'.'.join(map(str, place))} " + re.match(r"(if|elif|while)\(\w+\)|\w+", name)[0]
        if isinstance(step, dict):
            yield from steps(step[name], place)


def names():
    for point in distribution("aiida-gbse").entry_points:
        thing = point.load()
        if point.group == "console_scripts":
            yield f"script {point.name} imports {point.value}"
        elif point.group == "aiida.data":
            yield f"data {thing.class_node_type} is {path_of(thing)}"
        elif point.group in ("aiida.calculations", "aiida.workflows"):
            yield f"process {thing.build_process_type()} is {path_of(thing)}"
        if point.group == "aiida.workflows":
            yield f"outline of {point.name}: {', '.join(steps(thing.spec().get_outline().get_description()))}"
            # A checkpoint lacks a key that was added since, so that is a change too.
            ours = (inspect.getsource(base) for base in thing.__mro__ if base.__module__.startswith("aiida_gbse"))
            keys = sorted(set(re.findall(r"\bctx\.(\w+)", "".join(ours))))
            yield f"context of {point.name}: {', '.join(keys)}"
            yield from (f"handler of {point.name}: {name}" for name in vars(thing) if name.startswith("handle_"))
    for module, name in CALCFUNCTIONS.items():
        function = getattr(import_module(f"aiida_gbse.workflows.{module}"), name)
        yield f"calcfunction {function.process_class.build_process_type()}"


def gbse(*arguments):
    done = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def identities(case):
    """A stage is not run again while its file has the identity that its inputs give."""
    gbse("run", f"{case}.toml", "-o", case, "--threads", "1")
    yield f"inputs of {case} mean_field: {json.loads(Path(case, 'mean_field.json').read_text())['inputs']}"
    for kind in FILES:
        yield f"identity of {case} {kind}: {json.loads(gbse('inspect', f'{case}/{kind}.h5', '--json'))['identity']}"


def is_default(value, default):
    return value == (default() if callable(default) else default)


def hashed(name, entry_point, inputs, parents):
    """What AiiDA's cache hashes of a job, but for the code and the computer, which are the user's."""
    process = CalculationFactory(entry_point)
    inputs = {port: node for port, node in parents.items() if port in process.spec().inputs} | inputs
    job = instantiate_process(get_manager().get_runner(), process, **inputs).node
    objects = job.base.caching.get_objects_to_hash()
    yield f"hash of {name} takes {', '.join(sorted(objects['inputs']))}"
    # AiiDA's own defaults are not ours to keep.
    theirs = {key: port.default for key, port in CalcJob.spec_options.items() if port.has_default()}
    options = {key: value for key, value in objects["attributes"].items() if not is_default(value, theirs.get(key))}
    yield f"hash of {name} options: {json.dumps(options, sort_keys=True)}"
    for node, _, port in job.base.links.get_incoming().all():
        if isinstance(node, orm.Dict):
            yield f"hash of {name} {port}: {json.dumps(node.get_dict(), sort_keys=True)}"
        elif port != "code":
            yield f"hash of {name} {port}: {node.base.caching.compute_hash()}"


def parent_nodes(computer):
    parents = {"mean_field": DataFactory("gbse.mean_field").from_file("mean_field.h5")}
    for kind in ("integrals", "screening", "kernel"):
        parents[kind] = DataFactory("gbse.artifact")(computer=computer)
        parents[kind].base.attributes.set_many({"kind": kind, "identity": "0", "warnings": [], "remote_path": "/file"})
    return parents | {port: orm.SinglefileData.from_string("0", filename=port) for port in ("wavefunction", "file")}


def job_hashes(case, code):
    codes = {"crystal_code": code, "properties_code": code} if case == "crystal" else {}
    builder = WorkflowFactory("gbse.bse").get_builder_from_settings(code, load_settings(Path(f"{case}.toml")), **codes)
    inputs = builder._inputs(prune=True)
    parents = parent_nodes(code.computer) | {port: inputs[port] for port in ["structure"] if port in inputs}
    for name in ("scf", "crystal", "properties", "read", *STAGES):
        if name in inputs:
            yield from hashed(f"{case} {name}", f"gbse.{name.replace('scf', 'pyscf')}", inputs[name], parents)


def study_keys(case, code):
    """A study runs no material for which an earlier one has a WorkChain under the same key."""
    codes = {"crystal_code": code, "properties_code": code}
    source, file, *rest = SETTINGS[case].splitlines()
    materials = ["[study.materials.once]", file, "[study.materials.converged]", file, "converge = true"]
    Path("study.toml").write_text("\n".join([source, *rest, *materials]))
    builder = WorkflowFactory("gbse.study").get_builder_from_settings(code, "study.toml", **codes)
    for material in builder.plan["materials"]:
        yield f"study key of {case} {material['name']}: {material['key']}"


def lines():
    yield from names()
    load_profile(SqliteTempBackend.create_profile())
    computer = orm.Computer("here", "localhost", transport_type="core.local", scheduler_type="core.direct").store()
    computer.set_default_mpiprocs_per_machine(1)
    code = orm.InstalledCode(computer, "/gbse").store()
    for case, text in SETTINGS.items():
        Path(f"{case}.toml").write_text(text)
        yield from job_hashes(case, code)
        yield from study_keys(case, code)
        if text.startswith(FILE):
            yield from identities(case)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for file in ("inputs/h2.extxyz", "inputs/h2.aux", "1/mean_field.h5"):
            shutil.copy(SAMPLES / file, folder)
        print("\n".join(sorted(set(lines()))))
