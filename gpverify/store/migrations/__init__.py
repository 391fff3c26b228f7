"""What earlier releases stored, turned into today's. No file outside this folder names a format.

| format | differs in |
|---|---|
| 1 | All kernels are products over the axes, and `calibrated` is true or false. |
| 2 | Hyperparameters have `radial`, `tilt` and `threshold`, and `calibrated` numbers the rule. |
| 3 | A log may repeat or replace a row, a sweep's is binary, and a run may have `bulk/`. |
| 4 | A certificate's test has `metrics`, and a GP may have `sure` and a `verdict_spread`. |
| 5 | Caveats have codes, and the model's entry has its incidental values. |

A GP or a test that lacks a later key keeps the earlier rule, so its labels stay as they were.
"""
