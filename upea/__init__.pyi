from . import compat as compat
from . import inference as inference
from . import studies as studies
from .analysis import analyze as analyze
from .api import collect as collect
from .api import count as count
from .api import estimate_amplitude as estimate_amplitude
from .api import estimate_angle as estimate_angle
from .api import estimate_energy as estimate_energy
from .api import estimate_phase as estimate_phase
from .applications.survey import Survey as Survey
from .applications.survey import characterize as characterize
from .builders.export import export as export
from .errors import ExecutionError as ExecutionError
from .errors import InputError as InputError
from .errors import UpeaWarning as UpeaWarning
from .experiment import Experiment as Experiment
from .options import Options as Options
from .problems.amplitude import AmplitudeProblem as AmplitudeProblem
from .problems.angle import AngleProblem as AngleProblem
from .problems.counting import CountProblem as CountProblem
from .problems.energy import EnergyProblem as EnergyProblem
from .problems.phase import PhaseProblem as PhaseProblem
from .records.record import Record as Record
from .reports.device import DeviceReport as DeviceReport
from .reports.estimate import Estimate as Estimate

__version__: str
