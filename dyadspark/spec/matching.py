"""The limits of the rule that chooses clusters."""

ROUNDS, MOST_UNITS = 6, 32
# A smaller gain is not worth the trouble of randomizing by cluster.
LEAST_GAIN = 1.2
