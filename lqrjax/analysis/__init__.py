"""What a closed loop does. The names below are for the packages above this one; users import from `lqrjax`."""

from lqrjax.analysis._peaks import Peaks, channel_peaks, find_peaks
from lqrjax.analysis._sampling import sample
