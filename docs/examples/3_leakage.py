"""
How shuffling flatters a detector
=================================

Neighbouring epochs are nearly equal. If they are shuffled, each test epoch has a near copy in the
training part. Compare the same detectors under that split, and on new subjects.
"""

import vigilflow as vf

drivers = vf.dataset("simulated", subjects=3, duration_s=600, features=["eyelid-closure"])
results = vf.compare(drivers, ["knn"], ["shuffled", "leave-subject-out"])
scores = results.leaderboard.query("metric == 'balanced_accuracy' and pooled")
print(scores.pivot(index="detector", columns="protocol", values="value").round(2))
figure = results.plot()
