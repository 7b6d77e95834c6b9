"""The WorkChain that goes from a crystal to its band structure."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_gbse.aiida_support.builders import builder_with
from aiida_gbse.calculations.band_structure import BandStructureCalculation
from aiida_gbse.data import MeanFieldData
from aiida_gbse.engine.registry import PIPELINE, STAGES
from aiida_gbse.hashed_form import hashed_form
from aiida_gbse.settings import Protocol, Settings
from aiida_gbse.workflows.inputs.bse import CodeLike, bse_inputs, protocol_settings
from aiida_gbse.workflows.job_sequence import JobSequenceWorkChain
from aiida_gbse.workflows.jobs.resources import one_process

_STAGE = "band_structure"
_STAGES = {name: STAGES[name] for name in ("quasiparticles", _STAGE)}
_ARRAYS = ("bands", "dos")


class BandsWorkChain(JobSequenceWorkChain, stages=_STAGES):
    """The mean field, any quasiparticle corrections, and then the bands, density of states, gaps and masses."""

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.expose_outputs(BandStructureCalculation, include=(_STAGE, *_ARRAYS))

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: CodeLike,
        structure: orm.StructureData | None = None,
        protocol: Protocol = "balanced",
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        mean_field: MeanFieldData | orm.SinglefileData | orm.CalcJobNode | None = None,
        crystal_code: CodeLike | None = None,
        properties_code: CodeLike | None = None,
    ) -> ProcessBuilder:
        """As that of BseWorkChain. Of `excitons`, only `scissor`, `gap` and the keys of spin have an effect."""
        scf_code = "pyscf" if crystal_code is None else "crystal"
        settings = protocol_settings(protocol, overrides or {}, structure, mean_field, scf_code)
        codes = {"crystal": crystal_code, "properties": properties_code}
        data = None if isinstance(mean_field, orm.CalcJobNode) else mean_field
        return cls._builder(settings, bse_inputs(code, settings, options or {}, codes, structure, data))

    @classmethod
    def get_builder_from_settings(
        cls,
        code: CodeLike,
        settings: Settings,
        options: Mapping[str, Any] | None = None,
        *,
        crystal_code: CodeLike | None = None,
        properties_code: CodeLike | None = None,
    ) -> ProcessBuilder:
        """As that of BseWorkChain."""
        codes = {"crystal": crystal_code, "properties": properties_code}
        return cls._builder(settings, bse_inputs(code, settings, options or {}, codes))

    @classmethod
    def _builder(cls, settings: Settings, of_bse: Mapping[str, Any]) -> ProcessBuilder:
        """The earlier jobs have the very inputs of a BseWorkChain's, so each finds the other's in the cache."""
        job = {
            "code": of_bse["solve"]["code"],
            "parameters": orm.Dict(hashed_form(settings.band_structure_input())),
            "metadata": {"options": one_process(of_bse["solve"]["metadata"]["options"])},
        }
        shared = {port: of_bse[port] for port in of_bse if port in _STAGES or port not in PIPELINE}
        return builder_with(cls, shared | {_STAGE: job})

    def finish(self) -> None:
        self.out_many({name: self.ctx.job.outputs[name] for name in _ARRAYS})
        super().finish()
