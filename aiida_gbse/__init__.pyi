from aiida_gbse import errors as errors
from aiida_gbse.api.bands_result import BandsResult as BandsResult
from aiida_gbse.api.loading import load as load
from aiida_gbse.api.result import Result as Result
from aiida_gbse.api.running import bands as bands
from aiida_gbse.api.running import run as run
from aiida_gbse.api.tables import Table as Table
from aiida_gbse.errors import GbseError as GbseError
from aiida_gbse.errors import GbseWarning as GbseWarning
from aiida_gbse.settings import Settings as Settings

__version__: str
