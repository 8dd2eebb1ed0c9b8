"""All that the guarantee rests on.

The argument. Fix a score, which is a function of one row that is large where the row's target is surprising. Take the
scores of n *ranked* rows and of a new row. If those n + 1 rows are exchangeable, the new score is equally likely to
have any rank among them, so it exceeds the ceil((1 - alpha)(n + 1))-th smallest of the others with probability at most
alpha. A query's set holds every target whose score does not exceed that threshold.

That holds for any score, however badly it was fitted, so nothing in `fit/` or `models/` can break it. It needs only:

1. The score is fixed before the ranked rows are seen, and their values do not decide which rows are ranked.
2. The threshold is the right order statistic, also when rows have weights or come in clusters.
3. A query's set holds every target whose score is within the threshold.

Read the files in this order.

| file | what to check |
|---|---|
| `allocation`, `split` | 1: rows are set aside by counts, labels and a seed alone |
| `calibrate` | 1: the learner is handed only rows that were set aside |
| `scores`, `errors` | 1: which score ranks which rows |
| `ranks`, `sampling` | 2: order statistics, and how much each row counts |
| `queries`, `ellipsoids`, `intervals`, `projections`, `unions` | 3: from a threshold back to a set |
| `step` | the paper's ellipsoid, whose score may be fitted on the ranked rows because it is symmetric in all n + 1 |
| `order` | the one choice that looks at ranked rows, and why it costs at most 0.0001 of coverage |

`options` and `calibration` only hold what goes in and what comes out.
"""
