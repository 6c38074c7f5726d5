from . import datasets as datasets
from . import plotting as plotting
from .cleaning.bands import band_covariances as band_covariances
from .cohort.build import build_cohort as build_cohort
from .cohort.cohort import Cohort as Cohort
from .cohort.loading import load_cohort as load_cohort
from .cohort.loading import make_cohort as make_cohort
from .cohort.merging import merge_cohorts as merge_cohorts
from .errors import InputError as InputError
from .errors import RankError as RankError
from .models.pipeline import make_classifier as make_classifier
from .models.pipeline import make_regressor as make_regressor
from .simulation.examples import simulate_cohort as simulate_cohort
from .simulation.examples import simulate_recordings as simulate_recordings
from .source.power import add_source_power as add_source_power
from .study.benchmark import fit_model as fit_model
from .study.benchmark import run_benchmark as run_benchmark
from .study.comparison import compare_methods as compare_methods
from .study.model_file import load_model as load_model
from .study.prediction import run_prediction as run_prediction
from .tables.participants import read_participants as read_participants

__version__: str
