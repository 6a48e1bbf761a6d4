"""The paper's iteration, the search and its goals, batches, and trainable weights.

The names below are for the packages above this one; users import from `lqrjax`.
"""

from lqrjax.tuning._batch import tune_batch
from lqrjax.tuning._design import Design, design
from lqrjax.tuning._explain_design import Check
from lqrjax.tuning._limits import Limits, as_bounds, channel_names
from lqrjax.tuning._min_norm import min_norm_step
from lqrjax.tuning._proof import MISSES
from lqrjax.tuning._result import History, Tuning
from lqrjax.tuning._structure import Structure
from lqrjax.tuning._trainable import Fit, TrainableWeights, fit
from lqrjax.tuning._tune import tune, tune_shared
