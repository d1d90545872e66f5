from .catalogue import run_case as run_case
from .catalogue import write_example as write_example
