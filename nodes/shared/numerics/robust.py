"""What robust fits share."""

SIGMAS_A_MEDIAN = 1.48  # a normal distribution's deviation, over its median absolute deviation
