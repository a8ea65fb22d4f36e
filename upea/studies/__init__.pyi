from .paper.device import PaperOnDevice as PaperOnDevice
from .paper.reproduction import Reproduction as Reproduction
from .paper.reproduction import reproduce_paper as reproduce_paper
from .plots import plot_sweep as plot_sweep
from .sweeps.grid import sweep as sweep
from .sweeps.study_file import read_study as read_study
