from .config.load import load_experiment as load_experiment
from .config.load import load_scanner as load_scanner
from .config.save import save_scanner as save_scanner
from .study.result import StudyResult as StudyResult
from .study.search import fastest_trajectory as fastest_trajectory
from .study.study import Study as Study
from .validation.validate import validate as validate
from .views.show import show as show
