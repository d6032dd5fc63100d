"""`wingstream bench`: the real graph on simulated footage, beside baselines measured in the same run."""
