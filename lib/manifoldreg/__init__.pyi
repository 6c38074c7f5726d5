from . import plotting as plotting
from .cleaning.bands import band_covariances as band_covariances
from .cohort.loading import load_cohort as load_cohort
from .cohort.merging import merge_cohorts as merge_cohorts
from .errors import InputError as InputError
from .errors import RankError as RankError
from .evaluation.compare import compare_methods as compare_methods
from .models.pipeline import make_classifier as make_classifier
from .models.pipeline import make_regressor as make_regressor
from .recordings.participants import read_participants as read_participants
from .workflows.benchmark import fit_model as fit_model
from .workflows.benchmark import run_benchmark as run_benchmark
from .workflows.cohorts import add_source_power as add_source_power
from .workflows.cohorts import build_cohort as build_cohort
from .workflows.examples import simulate_cohort as simulate_cohort
from .workflows.examples import simulate_recordings as simulate_recordings
from .workflows.model import load_model as load_model
from .workflows.model import run_prediction as run_prediction

__version__: str
