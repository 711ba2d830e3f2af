"""Model and limits in, gains out.

Start at `tune`, which takes a `problem` and gives a `result`. `optimum` and `search` find the best law of a `family`,
or `advice`. They judge a law by `closed_form`, or by `sampled` over the `box` of plants. `pid/` and `flexible/` hold
those controllers' rules. `responses`, `region`, `cautions`, `forms` and `compare` explain a result.

This file imports nothing: the scan process reads `tuning.problem`, and must not load numpy or scipy with it.
"""
